"""Makes keys, has wrk call a tool with them, and checks the books afterwards."""

import json
import secrets
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import procfs
import servers
from harness import ROOT
from harness.client import rpc_request
from harness.node import Node
from harness.process import Server

CREDITS = 10**12
KEYS_AN_IMPORT = 1000


@dataclass(frozen=True)
class Run:
    served: int
    rate: float
    p50_ms: float
    p99_ms: float
    cpu_us: float
    redis_cpu_us: float


def call(text: str = "hello") -> object:
    return rpc_request("tools/call", {"name": "echo", "arguments": {"text": text}})


class Callers:
    """Funded keys that are called in turn. Each run goes on where the last one stopped."""

    def __init__(self, node: Node, folder: Path, count: int) -> None:
        self.folder, self.turn = folder, 0
        self.keys = [f"pg_{secrets.token_hex(24)}" for _ in range(count)]
        for start in range(0, count, KEYS_AN_IMPORT):
            rows = [{"key": key, "name": key[:12], "credits": CREDITS} for key in self.keys[start : start + KEYS_AN_IMPORT]]
            servers.admin(node).post("/keys/import", keys=rows)
        (folder / "body").write_text(json.dumps(call()))

    def run(self, targets: Sequence[Server], seconds: int, connections: int = 64, redis: Sequence[Server] = ()) -> Run:
        """The connections are shared out among the targets."""

        def cpu() -> list[float]:
            return [sum(procfs.cpu_seconds(server) for server in group) for group in (targets, redis)]

        (self.folder / "keys").write_text("\n".join(self.keys[self.turn :] + self.keys[: self.turn]))
        wrk = ["wrk", "-t1", f"-c{connections // len(targets)}", f"-d{seconds}s", "-s", str(ROOT / "benches" / "load.lua")]
        before = cpu()
        loads = [subprocess.Popen([*wrk, target.url, "--", "keys", "body"], cwd=self.folder, stdout=subprocess.PIPE) for target in targets]
        seen = [json.loads(load.communicate()[0].splitlines()[-1]) for load in loads]
        served, failed = (sum(one[count] for one in seen) for count in ("served", "failed"))
        if failed:
            raise SystemExit(f"{failed} calls were not served")
        self.turn = (self.turn + served) % len(self.keys)
        own, stores = ((end - start) * 1e6 / max(served, 1) for start, end in zip(before, cpu(), strict=True))
        micros, p50, p99 = (max(one[figure] for one in seen) for figure in ("micros", "p50", "p99"))
        return Run(served, served * 1e6 / micros, p50 / 1000, p99 / 1000, own, stores)


def backlog(node: Node) -> dict[str, int]:
    wanted = ("paygate_consumer_lag_events", "paygate_events_dropped_total")
    lines = (line.rpartition(" ") for line in servers.admin(node).get("/metrics").splitlines() if line.startswith(wanted))
    return {name: int(float(value)) for name, _, value in lines}


def wait_for_consumers(node: Node) -> None:
    """So that they take nothing from the next run, which is another's."""
    servers.admin(node).get("/status?limit=1")
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline and any(count > 1000 for name, count in backlog(node).items() if "lag" in name):
        time.sleep(0.1)


def credits_spent(node: Node) -> int:
    spent = 0
    for key in servers.admin(node).get("/keys"):
        spent += key["totalSpent"]
        if key["credits"] + key["totalSpent"] != CREDITS or key["totalCalls"] != key["totalSpent"]:
            raise SystemExit(f"the books of {key['id']} do not add up")
    return spent


def print_table(rows: Sequence[tuple[str, list[Run], Server]]) -> None:
    print(f"{'':18}{'calls/s':>9}{'p50 ms':>9}{'p99 ms':>9}{'CPU µs':>9}{'Redis µs':>9}{'peak MB':>9}")
    for name, runs, server in rows:
        rate, p50, p99, cpu, redis = (median(getattr(run, field) for run in runs) for field in ("rate", "p50_ms", "p99_ms", "cpu_us", "redis_cpu_us"))
        print(f"{name:18}{rate:9.0f}{p50:9.3f}{p99:9.3f}{cpu:9.1f}{f'{redis:.1f}' if redis else '-':>9}{procfs.peak_megabytes(server):9.1f}")


def print_ratios(ours: list[Run], theirs: list[Run]) -> None:
    pairs = list(zip(ours, theirs, strict=True))
    rates, slower = sorted(a.rate / b.rate for a, b in pairs), median(a.p50_ms / b.p50_ms for a, b in pairs)
    print(f"\nRatio of calls/s: {median(rates):.2f} (from {rates[0]:.2f} to {rates[-1]:.2f}). Ratio of p50: {slower:.2f}.")
