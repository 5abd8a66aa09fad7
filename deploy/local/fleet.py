"""The fleet of compose.yaml as local processes, from the same config files."""

import json
import secrets
import shutil
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness import ROOT
from harness.node import Node, gate_environment
from harness.ports import LOOPBACK, free_port
from harness.process import Process

DEPLOY = ROOT / "deploy"
NODES = ("node1", "node2", "node3")


class FleetNode(Node):
    """Serves its metrics on a second port."""

    def __init__(self, log: Path, environment: dict[str, str], flags: Sequence[str]) -> None:
        self.metrics_port = free_port()
        super().__init__(log, ["paygate", "wrap", f"--host={LOOPBACK}", f"--metrics-port={self.metrics_port}", *flags], environment)


@dataclass(frozen=True)
class Fleet:
    folder: Path
    port: int
    prometheus_port: int
    redis_port: int
    redis_password: str
    # What every node has, and `paygate verify` needs.
    environment: dict[str, str]
    nodes: list[FleetNode]
    redis: Process
    balancer: Process

    @property
    def admin_key(self) -> str:
        return self.environment["PAYGATE_ADMIN_KEY"]

    def restart_nodes(self) -> None:
        """One at a time, each only when the balancer has the last one back."""
        for node in self.nodes:
            if status := node.stop():
                raise ChildProcessError(f"{node.name} exited with {status}; see {node.log}")
            node.start()
            self.wait_for(node)

    def wait_for(self, node: Node) -> None:
        node.wait_until_ready()
        self.balancer.wait_until(f"the balancer uses {node.name}", lambda: self.balancer_uses(node))

    def balancer_uses(self, node: Node) -> bool:
        with socket.socket(socket.AF_UNIX) as control:
            if control.connect_ex(str(self.folder / "haproxy.sock")):
                return False
            control.sendall(b"show stat\n")
            rows = [line.split(",") for line in control.makefile()]
        status = rows[0].index("status")
        return any(row[:2] == ["nodes", node.name] and row[status] == "UP" for row in rows)


@contextmanager
def running(folder: Path, port: int, prometheus_port: int, flags: Sequence[str] = ()) -> Iterator[Fleet]:
    """Keeps its data and logs in `folder`. `flags` go to every node."""
    redis_port, password = free_port(), secrets.token_hex(20)
    environment = gate_environment(folder) | {
        "PAYGATE_CONFIG": str(DEPLOY / "paygate.json"),
        "PAYGATE_ADMIN_KEY": f"admin_{secrets.token_hex(20)}",
        "PAYGATE_REDIS_URL": f"redis://:{password}@{LOOPBACK}:{redis_port}",
    }
    nodes = [FleetNode(folder / f"{name}.log", environment, flags) for name in NODES]
    with ExitStack() as stack:
        redis = stack.enter_context(_redis(folder, redis_port, password))
        # They drain side by side, and before Redis goes.
        for node in nodes:
            node.start()
            stack.callback(node.wait)
        stack.callback(_signal_all, nodes)
        balancer = stack.enter_context(_balancer(folder, port, nodes, environment))
        prometheus = stack.enter_context(_prometheus(folder, prometheus_port, nodes))

        fleet = Fleet(folder, port, prometheus_port, redis_port, password, environment, nodes, redis, balancer)
        for node in nodes:
            fleet.wait_for(node)
        prometheus.wait_for_ok(prometheus_port, "/-/ready")
        yield fleet


def _signal_all(nodes: list[FleetNode]) -> None:
    for node in nodes:
        node.child.terminate()


def _redis(folder: Path, port: int, password: str) -> Process:
    secret = folder / "password.conf"
    secret.touch(mode=0o600)
    secret.write_text(f"requirepass {password}\n")
    command = ["redis-server", str(DEPLOY / "redis.conf"), "--include", str(secret)]
    return Process(folder / "redis.log", [*command, "--bind", LOOPBACK, "--port", str(port)])


def _balancer(folder: Path, port: int, nodes: list[FleetNode], environment: dict[str, str]) -> Process:
    control = folder / "control.cfg"
    control.write_text("global\n  stats socket unix@haproxy.sock mode 600 level user\n")
    addresses = {node.name.upper(): node.address for node in nodes}
    return Process(
        folder / "haproxy.log",
        ["haproxy", "-db", "-dR", "-f", str(DEPLOY / "haproxy.cfg"), "-f", str(control)],
        {"PATH": environment["PATH"], "GATE_BIND": f"{LOOPBACK}:{port}", **addresses},
    )


def _prometheus(folder: Path, port: int, nodes: list[FleetNode]) -> Process:
    for name in ("prometheus.yml", "alerts.yml"):
        shutil.copy(DEPLOY / "prometheus" / name, folder)
    targets = [{"targets": [f"{LOOPBACK}:{node.metrics_port}"], "labels": {"instance": node.name}} for node in nodes]
    (folder / "nodes.yml").write_text(json.dumps(targets))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=prometheus", f"--web.listen-address={LOOPBACK}:{port}"]
    return Process(folder / "prometheus.log", ["prometheus", *flags])
