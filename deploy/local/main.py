"""Runs three nodes, Redis, HAProxy and Prometheus on loopback. Nothing is kept when it stops."""

import argparse
import os
import queue
import shlex
import signal
import tempfile
from pathlib import Path

import fleet
from harness.ports import LOOPBACK, free_port, is_free


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/fleet", description=__doc__)
    parser.add_argument("--port", type=int, default=3402, help="the balancer's (3402); 0 takes a free one")
    parser.add_argument("--prometheus-port", type=int, default=0, help="by default a free one")
    parser.add_argument("flags", nargs="*", help="after --, more flags for every node")
    chosen = parser.parse_args()
    for port in (chosen.port, chosen.prometheus_port):
        if not (0 <= port <= 65535 and is_free(port)):
            parser.error(f"cannot listen on port {port}")
    return chosen


def announce(running: fleet.Fleet) -> None:
    url = f"http://{LOOPBACK}:{running.port}"
    variables = {"GATE_URL": url, "ADMIN_KEY": running.admin_key, "REDISCLI_AUTH": running.redis_password}
    variables["PAYGATE_REDIS_URL"] = running.environment["PAYGATE_REDIS_URL"]
    settings = running.folder / "env"
    settings.write_text("".join(f"export {name}={shlex.quote(value)}\n" for name, value in variables.items()))
    print(
        f"Gate        {url}/mcp",
        f"Prometheus  http://{LOOPBACK}:{running.prometheus_port}",
        f"Redis       {LOOPBACK}:{running.redis_port}",
        f"Logs        {running.folder}",
        "",
        f"source {shlex.quote(str(settings))}    # sets {', '.join(variables)}",
        f"kill -USR1 {os.getpid()}    # restarts the nodes one by one; Ctrl-C stops everything",
        sep="\n",
        flush=True,
    )


def main() -> None:
    chosen = options()
    # Queued, so that a signal cannot break into a start or a stop and leave a process behind.
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()
    for number in (signal.SIGUSR1, signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: signals.put(received))

    ports = chosen.port or free_port(), chosen.prometheus_port or free_port()
    with (
        tempfile.TemporaryDirectory(prefix="paygate-fleet-") as folder,
        fleet.running(Path(folder), *ports, chosen.flags) as running,
    ):
        announce(running)
        while signals.get() == signal.SIGUSR1:
            running.restart_nodes()
            print("The nodes have restarted.", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (ChildProcessError, TimeoutError) as error:
        raise SystemExit(str(error)) from None
