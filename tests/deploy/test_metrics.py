"""A real Prometheus scrapes three nodes that are called through HAProxy."""

import re
from typing import Any
from urllib.parse import urlencode

import fleet
from case import Case, Customer
from harness.client import Client
from harness.ports import free_port
from harness.wait import wait_until
from queries import ALERTS, DASHBOARD, PANELS, documented, selectors

RATE_LIMIT = 12


class Metrics(Case):
    def query(self, query: str) -> list[Any]:
        reply = Client(self.fleet.prometheus_port).get("/api/v1/query?" + urlencode({"query": query}))
        self.assertEqual(reply["status"], "success", reply)
        return list(reply["data"]["result"])

    def values(self, query: str) -> list[float]:
        return [float(sample["value"][1]) for sample in self.query(query)]

    def make_traffic(self) -> None:
        """Calls that are served, refunded and refused, with names of the caller's choosing among them."""
        customer = Customer.new(self.fleet.port, self.fleet.admin_key, 100)
        self.assertTrue(customer.call("echo")["result"]["isError"])
        self.assertIn("error", customer.call("minted"))
        self.assertEqual(Client(self.fleet.port).status("/minted"), 404)
        for _ in range(RATE_LIMIT - 2):
            self.assertEqual(customer.echo("hello"), "hello")
        self.assertIn("rate_limited", customer.echo("one too many"))

    def test_prometheus_has_all_that_the_rules_the_panels_and_the_manual_name(self) -> None:
        flags = ["--refund-on-failure", f"--rate-limit={RATE_LIMIT}"]
        self.fleet = self.enterContext(fleet.running(self.folder, free_port(), free_port(), flags))
        # A rate needs a sample from before the traffic that it measures.
        self.make_traffic()
        wait_until("three nodes are scraped", lambda: self.values("up") == [1, 1, 1])
        self.make_traffic()

        served = 2 * (RATE_LIMIT - 2)
        totals = {"sum(paygate_credits_charged_total)": [served], "paygate_total_credits_available": [200 - served] * 3}
        wait_until("the totals are exact", lambda: all(self.values(query) == totals[query] for query in totals))
        self.assertEqual(len(self.query('paygate_tool_calls_total{status="allowed", tool="echo"} > 0')), 3)

        self.check_rules()
        self.check_panels()
        self.check_manual()
        for node in self.fleet.nodes:
            self.assert_no_warnings(node.log)

    def check_rules(self) -> None:
        for alert, query in ALERTS.items():
            self.assertTrue(selectors(query), alert)
            for selector in selectors(query):
                # Nothing has failed, so there is no 5xx to select.
                self.assertTrue(self.query(selector.replace('"5.."', '"2.."')), f"{alert}: nothing is {selector}")
        groups = Client(self.fleet.prometheus_port).get("/api/v1/rules")["data"]["groups"]
        rules = [rule for group in groups for rule in group["rules"]]
        self.assertCountEqual([rule["name"] for rule in rules], ALERTS)
        self.assertEqual([rule["name"] for rule in rules if rule["health"] == "err" or rule["state"] == "firing"], [])

    def check_panels(self) -> None:
        for query in PANELS:
            # Only a number equals itself, so this leaves out NaN.
            wait_until(f"there is a number for {query}", lambda: self.query(f"({query}) == ({query})"))  # noqa: B023
        [(metric, label)] = re.findall(r"label_values\((\w+), (\w+)\)", str(DASHBOARD["templating"]))
        self.assertEqual({sample["metric"][label] for sample in self.query(metric)}, {"paygate"})

    def check_manual(self) -> None:
        text = "".join(Client(node.metrics_port).get("/metrics") for node in self.fleet.nodes)
        exposed = {}
        for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", text, re.MULTILINE):
            labels = "".join(re.findall(rf"^{name}(?:_count)?\{{(.*)\}} ", text, re.MULTILINE))
            exposed[name] = kind, set(re.findall(r'(\w+)="', labels))
        self.assertEqual(exposed, documented("Each node's own") | documented("Fleet-wide"))
        self.assertNotIn("minted", text)
        self.assertEqual(Client(self.fleet.port).status("/metrics"), 404)
