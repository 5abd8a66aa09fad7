"""Times single calls with large arguments and large results, each size on a node of its own."""

import json
import time
from contextlib import ExitStack, closing
from statistics import median

import load
import options
import procfs
import servers
from harness.process import Server, interrupt_on_termination

ARGUMENT_MB = [0.25, 1, 4]
RESULT_MB = [2.5, 10, 40]
ROUNDS = 15


def milliseconds(target: Server, key: str, body: bytes, least_bytes: int) -> float:
    client = target.client.with_key(key).with_header("MCP-Protocol-Version", "2025-11-25")
    start = time.perf_counter()
    with closing(client.begin("POST", "/mcp", body)) as connection:
        reply = connection.getresponse().read()
        took = time.perf_counter() - start
    if len(reply) < least_bytes or b'"result"' not in reply[:100]:
        raise SystemExit(f"the call was not served: {reply[:200]!r}")
    return took * 1000


def measure(name: str, argument_bytes: int, result_bytes: int, is_stdio: bool = False) -> None:
    with ExitStack() as stack:
        folder = stack.enter_context(servers.folder())
        upstream = stack.enter_context(servers.nginx(folder, result_bytes=result_bytes))
        proxy, store = stack.enter_context(servers.nginx(folder, upstream)), stack.enter_context(servers.store(folder, "redis"))
        server = servers.demo_server_flag() if is_stdio else f"--remote-url={upstream.url}/mcp"
        node = stack.enter_context(servers.node(folder, [server, *store.flags]))
        key, body = load.Callers(node, folder, 1).keys[0], json.dumps(load.call("x" * argument_bytes)).encode()
        at_rest = procfs.peak_megabytes(node)
        rounds = [[milliseconds(target, key, body, result_bytes) for target in (proxy, node)] for _ in range(ROUNDS)]
        theirs, ours = (median(times) for times in zip(*rounds, strict=True))
        size = max(argument_bytes, result_bytes) / 1e6
        print(f"{name:18}{size:7.2f}{theirs:10.1f}{ours:10.1f}{ours / size:10.2f}{procfs.peak_megabytes(node) - at_rest:14.1f}")


def main() -> None:
    options.parser("sizes", __doc__).parse_args()
    print(f"Medians of {ROUNDS}\n\n{'':18}{'MB':>7}{'nginx ms':>10}{'node ms':>10}{'ms a MB':>10}{'peak MB more':>14}")
    for size in ARGUMENT_MB:
        measure("argument", int(size * 1e6), 0)
    for size in RESULT_MB:
        measure("result", 0, int(size * 1e6))
    for size in ARGUMENT_MB:
        measure("echoed over stdio", int(size * 1e6), int(size * 1e6), is_stdio=True)


if __name__ == "__main__":
    interrupt_on_termination()
    main()
