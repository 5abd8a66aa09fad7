"""Calls every key in turn on a node with many keys and on one with a tenth of them, in turns."""

from contextlib import ExitStack

import load
import options
import servers
from harness.process import interrupt_on_termination


def main() -> None:
    parser = options.parser("many_keys", __doc__)
    parser.add_argument("--store", choices=["redis", "sqlite"], default="redis", help="the nodes' store")
    parser.add_argument("--keys", type=int, default=100_000, help="of the large node")
    parser.add_argument("--pairs", type=int, default=5, help="runs of each")
    parser.add_argument("--seconds", type=int, default=15, help="length of a run, which should span several rollups")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        upstream, sides = stack.enter_context(servers.nginx(stack.enter_context(servers.folder()))), []
        for count in (chosen.keys // 10, chosen.keys):
            folder = stack.enter_context(servers.folder())
            store = stack.enter_context(servers.store(folder, chosen.store))
            node = stack.enter_context(servers.node(folder, [f"--remote-url={upstream.url}/mcp", *store.flags]))
            callers, warmed = load.Callers(node, folder, count), 0
            while warmed < count:
                warmed += callers.run([node], 2).served
            load.wait_for_consumers(node)
            sides.append((callers, node, store, list[load.Run]()))

        for _ in range(chosen.pairs):
            for callers, node, store, runs in sides:
                runs.append(callers.run([node], chosen.seconds, redis=store.servers))
                load.wait_for_consumers(node)

        print(f"{chosen.store}; medians of {chosen.pairs} runs of {chosen.seconds} s\n")
        rows = [(f"{len(callers.keys)} keys", runs, node) for callers, node, _, runs in sides]
        load.print_table(rows)
        load.print_ratios(rows[1][1], rows[0][1])


if __name__ == "__main__":
    interrupt_on_termination()
    main()
