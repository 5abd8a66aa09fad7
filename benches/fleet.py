"""Measures Redis's time for a call with one, two and three nodes, and on a Cluster, in turns."""

from contextlib import ExitStack

import load
import options
import servers
from harness.process import interrupt_on_termination

CASES = [("redis", 1), ("redis", 2), ("redis", 3), ("cluster", 1), ("cluster", 3)]


def main() -> None:
    parser = options.parser("fleet", __doc__)
    parser.add_argument("--keys", type=int, default=1000, help="keys that are called in turn")
    parser.add_argument("--connections", type=int, default=64, help="wrk's connections to each node")
    parser.add_argument("--rounds", type=int, default=5, help="runs of each")
    parser.add_argument("--seconds", type=int, default=5, help="length of a run")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        upstream, cases = stack.enter_context(servers.nginx(stack.enter_context(servers.folder()))), []
        for kind, count in CASES:
            folder = stack.enter_context(servers.folder())
            store = stack.enter_context(servers.store(folder, kind))
            nodes = [stack.enter_context(servers.node(folder, [f"--remote-url={upstream.url}/mcp", *store.flags])) for _ in range(count)]
            cases.append((f"{kind}, {count} node(s)", load.Callers(nodes[0], folder, chosen.keys), nodes, store, list[load.Run]()))

        for _ in range(chosen.rounds):
            for _, callers, nodes, store, runs in cases:
                runs.append(callers.run(nodes, chosen.seconds, chosen.connections * len(nodes), store.servers))
                load.wait_for_consumers(nodes[0])

        print(f"{chosen.keys} keys, {chosen.connections} connections a node; medians of {chosen.rounds} runs of {chosen.seconds} s\n")
        load.print_table([(name, runs, nodes[0]) for name, _, nodes, _, runs in cases])
        for name, _, nodes, _, runs in cases:
            left_open = chosen.rounds * chosen.connections * len(nodes)
            if not 0 <= load.credits_spent(nodes[0]) - sum(run.served for run in runs) <= left_open:
                raise SystemExit(f"the books are wrong with {name}")


if __name__ == "__main__":
    interrupt_on_termination()
    main()
