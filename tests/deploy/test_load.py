"""The k6 scenarios, through HAProxy."""

import json
import os
import re
import sys
from pathlib import Path

import fleet
import slow_server
from case import Case
from harness import ROOT
from harness.client import Client
from harness.node import Node
from harness.ports import LOOPBACK, free_port
from harness.process import Process
from harness.wait import wait_until

PRICE = 3


class K6(Process):
    """Judges everything but speed, which a shared machine cannot promise."""

    def __init__(self, running: fleet.Fleet, scenario: str, **settings: object) -> None:
        self.summary = running.folder / "summary.json"
        variables = {"GATE_URL": f"http://{LOOPBACK}:{running.port}", "ADMIN_KEY": running.admin_key, "SPEED": "ignore"}
        variables |= {name: str(value) for name, value in ({"KEYS": 5, "CLIENTS": 50} | settings).items()}
        command = [str(ROOT / "benches" / "k6" / "run"), scenario, "--quiet", f"--summary-export={self.summary}"]
        super().__init__(running.folder / "k6.log", command, {"PATH": os.environ["PATH"], "HOME": str(running.folder), **variables})

    def count(self, metric: str) -> int:
        return int(json.loads(self.summary.read_text())["metrics"][metric]["count"])

    def crossed_thresholds(self) -> set[str]:
        metrics = json.loads(self.summary.read_text())["metrics"]
        return {name for name, metric in metrics.items() if any(metric.get("thresholds", {}).values())}


def open_calls_at_stop(node: Node) -> int:
    [count] = re.findall(r'"open_calls":(\d+)', node.log.read_text())
    return int(count)


class Load(Case):
    def test_no_call_fails_and_the_books_are_exact_while_the_nodes_restart(self) -> None:
        # On a slow machine the load may end before the restarts do; it is then run for longer.
        for seconds in (32, 70):
            folder = self.folder / str(seconds)
            folder.mkdir()
            if self.restart_under_load(folder, seconds):
                return
        self.fail("no run had calls open through all three restarts")

    def restart_under_load(self, folder: Path, seconds: int) -> bool:
        notes = folder / "calls"
        with (
            fleet.running(folder, free_port(), free_port(), [slow_server.flag(notes), f"--price={PRICE}"]) as running,
            K6(running, "steady", RATE=50, RUN_SECONDS=seconds) as k6,
        ):
            k6.wait_until("the load has built up", lambda: notes.exists() and notes.read_text().count("\n") > 150)
            running.restart_nodes()
            calls_by_then = len(notes.read_text().splitlines())
            self.assertEqual(k6.wait(), 0, k6.log.read_text())

            ran, served = notes.read_text().splitlines(), k6.count("calls_served")
            self.assertEqual((len(ran), len(set(ran)), k6.count("iterations")), (served, served, served))
            self.succeeds("paygate", "verify", environment=running.environment)

            def reported() -> tuple[int, int]:
                usage = Client(running.port).with_admin_key(running.admin_key).get("/status")["usage"]
                return usage["totalCalls"], usage["totalCreditsSpent"]

            wait_until("the reports agree", lambda: reported() == (served, served * PRICE))
            interrupted = [open_calls_at_stop(node) for node in running.nodes]
            print(f"\n{served} calls served; the nodes were stopped with {interrupted} open", file=sys.stderr)
            return calls_by_then < served and all(interrupted)

    def test_the_other_scenarios_pass_and_the_thresholds_can_fail(self) -> None:
        running = self.enterContext(fleet.running(self.folder, free_port(), free_port(), ["--rate-limit=0"]))
        runs: list[tuple[str, dict[str, object], set[str]]] = [
            ("spike", {}, set()),
            ("soak", {}, set()),
            ("steady", {"PRICE": 2}, {"credits_unaccounted"}),
            ("steady", {"EXPECT": "something else"}, {"checks"}),
            # The tool answers with an error, under HTTP 200, and the gate charges for it.
            ("steady", {"ARGUMENTS": "{}"}, {"checks", "calls_served", "credits_unaccounted"}),
        ]
        for scenario, settings, crossed in runs:
            with self.subTest(scenario, **settings), K6(running, scenario, RATE=10, RUN_SECONDS=1, **settings) as k6:
                self.assertEqual(k6.wait() == 0, not crossed, k6.log.read_text())
                self.assertEqual(k6.crossed_thresholds(), crossed)
