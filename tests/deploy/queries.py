"""The PromQL that the alert rules and the dashboard hold, and the metrics that the manual lists."""

import json
import re

import yaml

from harness import ROOT

MANUAL = ROOT / "docs" / "operations.md"
DASHBOARD = json.loads((ROOT / "deploy" / "grafana" / "paygate.json").read_text())

_groups = yaml.safe_load((ROOT / "deploy" / "prometheus" / "alerts.yml").read_text())["groups"]
ALERTS: dict[str, str] = {rule["alert"]: rule["expr"] for group in _groups for rule in group["rules"]}

# With the variables filled in as Grafana would.
PANELS: list[str] = [
    target["expr"].replace("$job", "paygate").replace("$__rate_interval", "5m")
    for panel in DASHBOARD["panels"]
    for target in panel["targets"]
]


def selectors(query: str) -> set[str]:
    return set(re.findall(r"\w+\{[^}]*\}", query))


def documented(heading: str) -> dict[str, tuple[str, set[str]]]:
    """Each metric in the table under a heading, with its type and labels."""
    section = MANUAL.read_text().partition(f"### {heading}\n")[2].partition("\n#")[0]
    rows = re.findall(r"^\| `(paygate_\w+)(?:\{(.*?)\})?` \| (\w+) \|", section, re.MULTILINE)
    return {name: (kind, set(re.findall(r"\w+", labels))) for name, labels, kind in rows}
