"""Runs wrk against one nginx worker and against a node, in turns, with the same server behind both."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

import load
import options
import servers
from harness.process import Server, interrupt_on_termination


def requests_seen(upstream: Server) -> int:
    """Read once the calls that wrk left open have ended. The count includes the request for it."""
    time.sleep(0.3)
    return int(upstream.client.get("/count").splitlines()[2].split()[2])


def event_flags(folder: Path, receiver: Server, batch: int) -> list[str]:
    sinks = [{"type": "jsonl", "path": "usage.jsonl", "keep": 2}]
    config = {"webhookUrl": receiver.url, "webhookSecret": "secret", "webhookBatchSize": batch, "sinks": sinks}
    (folder / "events.json").write_text(json.dumps(config))
    return ["--config=events.json"]


def main() -> None:
    parser = options.parser("", __doc__)
    parser.epilog = "GATE_BIN may name the binary to measure. Other benchmarks: benches/run many_keys | fleet | sizes | soak | reports."
    parser.add_argument("--store", choices=["redis", "sqlite"], default="redis", help="the node's store")
    parser.add_argument("--keys", type=int, default=1000, help="keys that are called in turn")
    parser.add_argument("--connections", type=int, default=64, help="wrk's connections")
    parser.add_argument("--pairs", type=int, default=5, help="runs of each")
    parser.add_argument("--seconds", type=int, default=5, help="length of a run")
    parser.add_argument("--stdio", action="store_true", help="the node wraps the demo's server instead")
    parser.add_argument("--events", type=int, metavar="BATCH", help="adds the JSONL sink, and a webhook with batches of this size")
    parser.add_argument("flags", nargs="*", help="after --, more flags for the node")
    chosen = parser.parse_args()
    with ExitStack() as stack:
        folder = stack.enter_context(servers.folder())
        upstream = stack.enter_context(servers.nginx(folder))
        proxy = stack.enter_context(servers.nginx(folder, upstream))
        store = stack.enter_context(servers.store(folder, chosen.store))
        server = servers.demo_server_flag() if chosen.stdio else f"--remote-url={upstream.url}/mcp"
        flags = [server, *store.flags, *chosen.flags]
        if chosen.events:
            flags += event_flags(folder, stack.enter_context(servers.nginx(folder)), chosen.events)
        node = stack.enter_context(servers.node(folder, flags))
        callers = load.Callers(node, folder, chosen.keys)

        plain, paid, forwarded = [], [], 0
        for _ in range(chosen.pairs):
            plain.append(callers.run([proxy], chosen.seconds, chosen.connections))
            before = requests_seen(upstream)
            paid.append(callers.run([node], chosen.seconds, chosen.connections, store.servers))
            if chosen.events:
                print(f"Behind at the end of a run: {load.backlog(node)}")
            load.wait_for_consumers(node)
            forwarded += requests_seen(upstream) - before - 1

        print(f"{chosen.store}, {chosen.keys} keys, {chosen.connections} connections; medians of {chosen.pairs} runs of {chosen.seconds} s\n")
        load.print_table([("nginx", plain, proxy), ("paygate", paid, node)])
        load.print_ratios(paid, plain)
        spent, served = load.credits_spent(node), sum(run.served for run in paid)
        # The stdio server counts nothing, so there each call that wrk left open may have been served.
        least, most = (served, served + chosen.pairs * chosen.connections) if chosen.stdio else (forwarded, forwarded)
        print(f"\nBooks: {spent} credits spent; {served} replies were read, and {least} to {most} calls reached the server.")
        if not served <= least <= spent <= most:
            raise SystemExit("the books are wrong")


if __name__ == "__main__":
    interrupt_on_termination()
    main()
