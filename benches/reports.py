"""Times the reports on a large store and on one a tenth of its size, in turns."""

import math
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import load
import options
import procfs
import servers
from harness.node import Node
from harness.process import interrupt_on_termination
from harness.redis import Redis

PATHS = ["/keys?limit=100", "/status?limit=100", "/analytics", "/metrics"]
EVENTS_A_KEY = 10
ROUNDS = 100

# Leaves out the arguments, which are binary.
READ_SLOW_LOG = """
local lines = {}
for i, entry in ipairs(redis.call('SLOWLOG', 'GET', -1)) do lines[i] = entry[3] .. ' ' .. entry[4][1] end
return lines
"""


def fill(node: Node, folder: Path, count: int) -> None:
    """Imports keys and makes real calls with all of them."""
    callers, served, seconds = load.Callers(node, folder, count), 0, 1
    while served < count * EVENTS_A_KEY:
        run = callers.run([node], seconds)
        served += run.served
        seconds = math.ceil((count * EVENTS_A_KEY - served) / run.rate / 2)


def milliseconds(node: Node, path: str) -> float:
    start = time.perf_counter()
    response = servers.admin(node).send("GET", path)
    if response.status != 200:
        raise SystemExit(f"{path}: {response.text}")
    return (time.perf_counter() - start) * 1000


def report_redis(redis: Redis, phase: str) -> None:
    """The slow log's times include any that the system kept Redis waiting for a core."""
    slow = [(int(micros) / 1000, name) for micros, name in map(str.split, redis.cli("eval", READ_SLOW_LOG, "0").strip().splitlines())]
    slowest = "{:.1f} ms ({})".format(*max(slow)) if slow else "under 2 ms"
    print(f"Slowest Redis command {phase}: {slowest}; over 20 ms: {sum(ms > 20 for ms, _ in slow)}.")
    redis.cli("slowlog", "reset")


def main() -> None:
    parser = options.parser("reports", __doc__)
    parser.add_argument("--store", choices=["redis", "sqlite"], default="redis", help="the nodes' store")
    parser.add_argument("--keys", type=int, default=100_000, help="in the large store")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        upstream, nodes, redis = stack.enter_context(servers.nginx(stack.enter_context(servers.folder()))), [], None
        for count in (chosen.keys // 10, chosen.keys):
            folder = stack.enter_context(servers.folder())
            store = stack.enter_context(servers.store(folder, chosen.store))
            for redis in store.servers:
                redis.cli("config", "set", "slowlog-log-slower-than", "2000", "slowlog-max-len", "100000")
            node = stack.enter_context(servers.node(folder, [f"--remote-url={upstream.url}/mcp", *store.flags]))
            fill(node, folder, count)
            status = servers.admin(node).get("/status?limit=1")
            print(f"{status['activeKeys']} keys, {status['eventCount']} events, node peak {procfs.peak_megabytes(node):.0f} MB")
            nodes.append(node)
        if redis:
            report_redis(redis, "while filling")

        print(f"\n{chosen.store}; medians of {ROUNDS}\n{'':20}{'small ms':>10}{'large ms':>10}{'ratio':>8}")
        for path in PATHS:
            rounds = [[milliseconds(node, path) for node in nodes] for _ in range(ROUNDS)]
            small, large = (median(times) for times in zip(*rounds, strict=True))
            print(f"{path:20}{small:10.2f}{large:10.2f}{large / small:8.2f}")
        if redis:
            report_redis(redis, "while reporting")


if __name__ == "__main__":
    interrupt_on_termination()
    main()
