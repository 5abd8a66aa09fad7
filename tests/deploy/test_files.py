"""The files of deploy/, by their own tools and against each other."""

import json
import re
import tomllib

import yaml

from case import Case
from harness import ROOT
from queries import ALERTS, DASHBOARD, MANUAL, PANELS, documented

DEPLOY = ROOT / "deploy"
DOCKERFILES = [DEPLOY / "Dockerfile", *sorted(DEPLOY.glob("examples/*.Dockerfile"))]
PACKAGE = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]


class Images(Case):
    def test_hadolint_is_clean(self) -> None:
        self.assertEqual(self.succeeds("hadolint", "--failure-threshold=style", *DOCKERFILES), "")

    def test_the_build_gets_every_file_of_the_crate_and_its_compiler(self) -> None:
        allowed = re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
        self.assertCountEqual(allowed, ["/Cargo.toml", "/Cargo.lock", *PACKAGE["include"]])
        self.assertIn(f"FROM rust:{PACKAGE['rust-version']}-", DOCKERFILES[0].read_text())

    def test_every_mention_of_the_image_has_this_version(self) -> None:
        for file in [*DOCKERFILES, DEPLOY / "compose.yaml", ROOT / "docs" / "deploy.md"]:
            self.assertEqual(set(re.findall(r"\bpaygate[\w-]*:(\d+\.[\d.]+)", file.read_text())), {PACKAGE["version"]}, file)


class Compose(Case):
    def test_it_fits_the_specification(self) -> None:
        self.succeeds("check-jsonschema", "--builtin-schema=vendor.compose-spec", DEPLOY / "compose.yaml")

    def test_its_parts_agree(self) -> None:
        services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
        nodes = [name for name, service in services.items() if service["image"].startswith("paygate:")]
        config = json.loads((DEPLOY / "paygate.json").read_text())
        [scraped] = yaml.safe_load((DEPLOY / "prometheus" / "nodes.yml").read_text())
        self.assertEqual(scraped["targets"], [f"{node}:{config['metricsPort']}" for node in nodes])
        self.assertEqual(re.findall(r"-(\w+):3402\}", (DEPLOY / "haproxy.cfg").read_text()), nodes)

        draining = config["limits"]["drainDelaySeconds"] + config["limits"]["drainSeconds"] + 10
        for node in nodes:
            self.assertGreater(int(services[node]["stop_grace_period"].removesuffix("s")), draining)
        for service in services.values():
            # Docker would make an empty folder in place of a file that is missing.
            for mount in (mount for mount in service["volumes"] if mount.startswith(".")):
                self.assertTrue((DEPLOY / mount.partition(":")[0]).is_file(), mount)


class Monitoring(Case):
    def test_promtool_passes_the_config_and_the_rules(self) -> None:
        self.succeeds("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
        self.succeeds("promtool", "test", "rules", DEPLOY / "prometheus" / "alerts.test.yml")

    def test_every_alert_is_seen_to_fire_and_has_advice(self) -> None:
        tests = yaml.safe_load((DEPLOY / "prometheus" / "alerts.test.yml").read_text())["tests"]
        fired = {check["alertname"] for test in tests for check in test["alert_rule_test"] if check.get("exp_alerts")}
        self.assertEqual(fired, set(ALERTS))
        self.assertCountEqual(re.findall(r"^\| `(Paygate\w+)`", MANUAL.read_text(), re.MULTILINE), ALERTS)

    def test_fleet_wide_gauges_are_only_read_through_max(self) -> None:
        reads = 0
        for query in [*ALERTS.values(), *PANELS]:
            for name in documented("Fleet-wide"):
                reads += query.count(name)
                self.assertEqual(query.count(name), len(re.findall(rf"max( by \([\w, ]+\) )?\({name}", query)), query)
        self.assertGreater(reads, 0)

    def test_panels_do_not_overlap(self) -> None:
        cells = [
            (x, y)
            for place in (panel["gridPos"] for panel in DASHBOARD["panels"])
            for x in range(place["x"], place["x"] + place["w"])
            for y in range(place["y"], place["y"] + place["h"])
        ]
        self.assertEqual(len(cells), len(set(cells)))
