"""Keeps a node at its full rate, and prints its memory and Redis's each minute."""

from contextlib import ExitStack

import load
import options
import procfs
import servers
from harness.process import interrupt_on_termination

CONNECTIONS = 64


def main() -> None:
    parser = options.parser("soak", __doc__)
    parser.add_argument("--minutes", type=int, default=10, help="length of the soak")
    parser.add_argument("--keys", type=int, default=1000, help="keys that are called in turn")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        folder = stack.enter_context(servers.folder())
        upstream, store = stack.enter_context(servers.nginx(folder)), stack.enter_context(servers.store(folder, "redis"))
        node = stack.enter_context(servers.node(folder, [f"--remote-url={upstream.url}/mcp", *store.flags]))
        callers, served = load.Callers(node, folder, chosen.keys), 0
        print(f"{'minute':>6}{'calls/s':>9}{'p99 ms':>9}{'node MB':>9}{'Redis MB':>10}")
        for minute in range(1, chosen.minutes + 1):
            run = callers.run([node], 60, CONNECTIONS)
            served += run.served
            print(f"{minute:6}{run.rate:9.0f}{run.p99_ms:9.1f}{procfs.resident_megabytes(node):9.1f}{procfs.resident_megabytes(store.servers[0]):10.1f}", flush=True)
        spent = load.credits_spent(node)
        print(f"\nBooks: {spent} credits spent; {served} replies were read.")
        if not 0 <= spent - served <= chosen.minutes * CONNECTIONS:
            raise SystemExit("the books are wrong")


if __name__ == "__main__":
    interrupt_on_termination()
    main()
