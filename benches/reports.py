"""Times the reports on a large store and on one a tenth of its size, in turns."""

import argparse
import json
import math
import secrets
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import compare
import rig

PATHS = ["/keys?limit=100", "/status?limit=100", "/analytics", "/metrics"]
EVENTS_A_KEY = 10
KEYS_AN_IMPORT = 1000
ROUNDS = 100

# Leaves out the arguments, which are binary.
READ_SLOW_LOG = """
local lines = {}
for i, entry in ipairs(redis.call('SLOWLOG', 'GET', -1)) do lines[i] = entry[3] .. ' ' .. entry[4][1] end
return lines
"""


def fill(node: rig.Service, folder: Path, count: int) -> None:
    """Imports keys and makes real calls with all of them."""
    keys = [f"pg_{secrets.token_hex(24)}" for _ in range(count)]
    for start in range(0, count, KEYS_AN_IMPORT):
        rows = [{"key": key, "name": key[:12], "credits": compare.CREDITS} for key in keys[start : start + KEYS_AN_IMPORT]]
        node.json("/keys/import", {"keys": rows})
    (folder / "body").write_text(json.dumps(compare.CALL))
    served, seconds = 0, 1
    while served < count * EVENTS_A_KEY:
        turn = served % count
        (folder / "keys").write_text("\n".join(keys[turn:] + keys[:turn]))
        run = compare.load(node, None, folder, 64, seconds)
        served += run.served
        seconds = math.ceil((count * EVENTS_A_KEY - served) / run.rate / 2)


def milliseconds(node: rig.Service, path: str) -> float:
    start = time.perf_counter()
    text = node.text(path)
    if text.startswith('{"error"'):
        raise SystemExit(f"{path}: {text}")
    return (time.perf_counter() - start) * 1000


def cli(redis: rig.Service, *command: str) -> str:
    return subprocess.check_output(["redis-cli", "-p", str(redis.port), *command], text=True)


def report_redis(redis: rig.Service, phase: str) -> None:
    """The slow log's times include any that the system kept Redis waiting for a core."""
    slow = [(int(micros) / 1000, name) for micros, name in map(str.split, cli(redis, "eval", READ_SLOW_LOG, "0").strip().splitlines())]
    slowest = "{:.1f} ms ({})".format(*max(slow)) if slow else "under 2 ms"
    print(f"Slowest Redis command {phase}: {slowest}; over 20 ms: {sum(ms > 20 for ms, _ in slow)}.")
    cli(redis, "slowlog", "reset")


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run reports", description=__doc__)
    parser.add_argument("--store", choices=["redis", "sqlite"], default="redis")
    parser.add_argument("--keys", type=int, default=100_000, help="in the large store")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        upstream, nodes, redis = stack.enter_context(rig.nginx(root)), [], None
        for count in (chosen.keys // 10, chosen.keys):
            folder, flags = root / str(count), [f"--remote-url=http://127.0.0.1:{upstream.port}/mcp"]
            folder.mkdir()
            if chosen.store == "redis":
                redis = stack.enter_context(rig.redis(folder))
                cli(redis, "config", "set", "slowlog-log-slower-than", "2000", "slowlog-max-len", "100000")
                flags.append(f"--redis-url=redis://127.0.0.1:{redis.port}")
            node = stack.enter_context(rig.node(folder, flags))
            fill(node, folder, count)
            status = node.json("/status?limit=1")
            print(f"{status['activeKeys']} keys, {status['eventCount']} events, node peak {node.peak_megabytes():.0f} MB")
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
    main()
