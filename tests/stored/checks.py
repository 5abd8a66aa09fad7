"""Requests whose answers rest on the stored data alone, in any year.

The usage and audit logs are not read, as a node trims them by age.
"""

from collections.abc import Iterator

from crash import UNSETTLED
from harness.client import Client, Json
from scenario import CUSTOMER_EMAIL, INVOICE, RELAY_LOGIN, RULES, Scenario

# Fields that follow the clock, or that a later request changes.
FLEETING = {
    "expired",
    "lastUsedAt",
    "lastUpdated",
    "quotaUsage",
    "quotaDailyCalls",
    "quotaMonthlyCalls",
    "quotaDailyCredits",
    "quotaMonthlyCredits",
    "quotaLastResetDay",
    "quotaLastResetMonth",
    "autoTopupTodayCount",
    "autoTopupLastResetDay",
}
CUSTOMERS = ["imported", "member", "ruled", "suspended", "rotated", "buyer", "debtor", "caller", "postpaid"]


def lasting(value: Json, without: set[str]) -> Json:
    if isinstance(value, list):
        return [lasting(item, without) for item in value]
    if not isinstance(value, dict):
        return value
    if value.get("namespace") == UNSETTLED:
        return {"namespace": UNSETTLED}
    return {name: lasting(item, without) for name, item in value.items() if name not in without}


def contains(actual: Json, expected: Json) -> bool:
    if isinstance(expected, dict):
        return isinstance(actual, dict) and all(
            name in actual and contains(actual[name], value) for name, value in expected.items()
        )
    if isinstance(expected, list):
        return isinstance(actual, list) and len(actual) == len(expected) and all(map(contains, actual, expected))
    return bool(actual == expected)


def observe(client: Client, path: str, body: Json = None, *, status: int = 200, only: str = "", but: str = "") -> Json:
    """Makes a check of a node's answer: of `only` some top-level fields, or of all `but` some at any depth."""
    method = "GET" if body is None else "POST"
    answer = client.send(method, path, body)
    if answer.status != status:
        raise RuntimeError(f"{method} {path} got {answer.status}: {answer.body}")
    reply = {name: answer.body[name] for name in only.split()} if only else answer.body
    request = {"method": method, "path": path, "headers": client.headers} | ({} if body is None else {"body": body})
    return request | {"status": status, "reply": lasting(reply, FLEETING | set(but.split()))}


def observe_all(scenario: Scenario) -> list[Json]:
    parts = [of_the_directory, of_customers, of_payments, of_usage, of_events, of_developers_and_agents]
    return [check for part in parts for check in part(scenario)]


def of_the_directory(scenario: Scenario) -> Iterator[Json]:
    admin = scenario.admin
    yield observe(admin, "/keys", but="keyMasked")
    yield observe(admin, "/accounts", but=f"id keys {' '.join(RULES)}")
    yield observe(admin, f"/accounts/{scenario.ids['ruled']}")
    yield observe(admin, f"/teams/usage?teamId={scenario.ids['team']}")
    for path in ["/teams", "/groups", "/keys/templates", "/admin/keys", "/oauth/clients"]:
        yield observe(admin, path)
    yield observe(scenario.signed_in("viewer"), "/admin/me")
    yield observe(scenario.signed_in("former admin"), "/admin/me", status=401, but="error")


def of_customers(scenario: Scenario) -> Iterator[Json]:
    for name in CUSTOMERS:
        yield observe(scenario.customer(name), "/balance", only="name credits totalSpent totalCalls remainingBudget")
    for name in ["revoked", "replaced"]:
        yield observe(scenario.customer(name), "/balance", status=404, but="error")
    yield observe(scenario.anyone, "/signup", {"email": CUSTOMER_EMAIL}, status=409, but="error")


def of_payments(scenario: Scenario) -> Iterator[Json]:
    admin = scenario.admin
    yield observe(admin, "/payments")
    yield observe(admin, "/payments?attention=true", only="count")
    yield observe(scenario.customer("buyer"), "/account/purchases", only="count")
    # Stripe's signature needs a clock, but an admin can name the same payment. Neither is credited again.
    for payment in [INVOICE, {"credits": 1000, "externalRef": "cs_pack", "provider": "stripe", "amount": 1000}]:
        yield observe(admin, "/accounts/credit", payment | {"accountId": scenario.ids["buyer"]}, only="credits")
    for name in ["buyer", "debtor"]:
        yield observe(scenario.customer(name), "/account")


def of_usage(scenario: Scenario) -> Iterator[Json]:
    admin = scenario.admin
    yield observe(admin, "/status", only="activeKeys usage eventCount namespaces")
    yield observe(admin, "/keys/usage?key=acme-prod", but="timeSeries recentEvents")


def of_events(scenario: Scenario) -> Iterator[Json]:
    admin = scenario.admin
    for path in ["/webhooks/filters", "/webhooks/dead-letter", "/webhooks/log?success=false"]:
        yield observe(admin, path)
    yield observe(admin, "/webhooks/stats", only="paused pausedAt deadLetterCount")
    yield observe(admin, "/alerts", only="rules")
    yield observe(admin, "/sinks", only="unreported held")


def of_developers_and_agents(scenario: Scenario) -> Iterator[Json]:
    for path in ["/v1/billing/balance/u-1", "/v1/billing/usage/u-1", "/v1/developer/settings"]:
        yield observe(scenario.customer("developer"), path)
    for path in ["/api/policies", "/api/auth/me"]:
        yield observe(scenario.agent(), path)
    yield observe(scenario.anyone, "/api/auth/login", RELAY_LOGIN, only="user")


def faults(anyone: Client, checks: list[Json]) -> Iterator[str]:
    for check in checks:
        answer = Client(anyone.port, check["headers"]).send(check["method"], check["path"], check.get("body"))
        if answer.status != check["status"] or not contains(answer.body, check["reply"]):
            yield f"{check['method']} {check['path']} got {answer.status}: {answer.body}"
