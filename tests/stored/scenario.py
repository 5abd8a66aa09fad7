"""What is done to a node, so that it stores some of everything."""

import base64
import hashlib
from urllib.parse import parse_qs, urlencode, urlsplit

import payers
from harness.client import Client, Json
from harness.wait import wait_until
from mocks import DELAYED_CUSTOMER, REFUSED_CUSTOMER, UNLUCKY_WALLET
from settings import ADMIN_KEY, IMPORTED_KEY

FAR_OFF = "2100-01-01T00:00:00.000Z"
QUOTA = {"dailyCallLimit": 100, "monthlyCallLimit": 1000, "dailyCreditLimit": 500, "monthlyCreditLimit": 5000}
RULES = {
    "allowedTools": ["echo", "count", "slow", "fail", "env"],
    "deniedTools": ["env"],
    "ipAllowlist": ["127.0.0.0/8", "::1"],
    "quota": QUOTA,
    "tags": {"plan": "pro", "city": "Zürich"},
}
FUNDING = {"spendingLimit": 9000, "autoTopup": {"threshold": 50, "amount": 200, "maxDaily": 3}}
CUSTOMER_EMAIL = "customer@example.com"
RELAY_LOGIN = {"email": "agent@example.com", "password": "a long passphrase 1A"}
INVOICE = {"credits": 300, "externalRef": "invoice-1", "provider": "bank", "amount": 270}


class Scenario:
    def __init__(self, anyone: Client, mocks: str) -> None:
        self.anyone, self.mocks = anyone, mocks
        self.admin = anyone.with_admin_key(ADMIN_KEY)
        # What the node has handed out, under the names that the steps give it.
        self.secrets = {"imported": IMPORTED_KEY}
        self.ids: dict[str, str] = {}

    def play(self) -> None:
        self.set_up_events()
        self.add_admins()
        self.share_rules()
        self.change_keys()
        self.sell_through_stripe()
        self.sell_by_the_call()
        self.call_in_every_way()
        self.grant_oauth()
        self.bill_afterwards()
        self.charge_through_the_api()
        self.buy_through_the_relay()
        self.let_events_settle()

    def customer(self, name: str) -> Client:
        return self.anyone.with_key(self.secrets[name])

    def signed_in(self, name: str) -> Client:
        return self.anyone.with_admin_key(self.secrets[name])

    def agent(self) -> Client:
        return self.anyone.with_header("X-Pag0-API-Key", self.secrets["project"])

    def add_key(self, name: str, **fields: Json) -> str:
        created = self.admin.with_header("Idempotency-Key", name).post("/keys", name=name, **fields)
        self.secrets[name] = created["key"]
        self.ids[name] = created["accountId"]
        return self.secrets[name]

    def set_up_events(self) -> None:
        for name, events, prefixes in [("down", ["team.created", "key.suspended"], []), ("up", ["usage"], ["pg_"])]:
            destination = {"url": f"{self.mocks}/hooks/{name}", "secret": f"secret_of_{name}"}
            self.admin.post("/webhooks/filters", name=name, events=events, keyPrefixes=prefixes, **destination)
        thresholds = {
            "spending_threshold": 80,
            "credits_low": 10,
            "quota_warning": 90,
            "key_expiry_soon": 86400,
            "rate_limit_spike": 1,
        }
        rules = [{"type": kind, "threshold": level, "cooldownSeconds": 600} for kind, level in thresholds.items()]
        self.admin.post("/alerts", rules=rules)

    def add_admins(self) -> None:
        for name, role in [("viewer", "viewer"), ("former admin", "admin")]:
            self.secrets[name] = self.admin.post("/admin/keys", name=name, role=role)["key"]
        self.admin.post("/admin/keys/revoke", key=self.secrets["former admin"])
        self.anyone.with_admin_key("mistyped").send("GET", "/keys")

    def share_rules(self) -> None:
        admin = self.admin
        admin.post(
            "/keys/templates",
            name="trial",
            description="For a first look",
            credits=75,
            expiryTtlSeconds=3600,
            namespace="trials",
            **RULES | FUNDING,
        )
        self.add_key("trial", template="trial")

        group = admin.post(
            "/groups",
            name="partners",
            description="At a discount",
            rateLimitPerMin=30,
            toolPricing={"echo": {"creditsPerCall": 1, "creditsPerKbInput": 0.5, "rateLimitPerMin": 10}},
            defaultCredits=400,
            maxSpendingLimit=8000,
            **RULES,
        )
        team = admin.post("/teams", name="research", description="One budget", budget=900, quota=QUOTA, tags={"a": "b"})
        self.ids["team"] = team["team"]["id"]
        admin.post("/teams/assign", teamId=self.ids["team"], key=self.add_key("member", group=group["id"]))
        self.customer("member").call("echo")

    def change_keys(self) -> None:
        admin = self.admin
        key = self.add_key("ruled", credits=51, namespace="acme", expiresAt=FAR_OFF, **RULES | FUNDING)
        admin.post("/keys/alias", key=key, alias="acme-prod")
        self.customer("ruled").call("count")
        for tool in ["count", "env", "fail"]:  # Rate limited, denied, and refunded.
            self.customer("ruled").call_expecting_error(tool)

        token = admin.post("/tokens", key=key, ttl=3600, allowedTools=["echo"], label="agent")["token"]
        self.anyone.with_key(token).call("echo")
        admin.post("/tokens/revoke", token=token, reason="no longer needed")

        admin.post("/keys/revoke", key=self.add_key("revoked", accountId=self.ids["ruled"]))
        admin.post("/keys/suspend", key=self.add_key("suspended", credits=7), reason="unpaid")
        self.secrets["rotated"] = admin.post("/keys/rotate", key=self.add_key("replaced", credits=500))["newKey"]
        admin.with_header("Idempotency-Key", "top-up").post("/topup", key=self.secrets["rotated"], credits=2**40)
        admin.post("/keys/transfer", to=IMPORTED_KEY, credits=60, memo="a gift", **{"from": self.secrets["rotated"]})

    def sell_through_stripe(self) -> None:
        anyone = self.anyone
        signed_up = anyone.post("/signup", email=CUSTOMER_EMAIL)
        self.secrets["buyer"] = signed_up["key"]
        buyer = self.ids["buyer"] = signed_up["accountId"]
        payers.checkout(anyone, "pack", buyer, 1000)
        refund = {"payment_intent": "pi_pack", "amount": 1000, "amount_refunded": 250}
        payers.stripe_event(anyone, "charge.refunded", id="ch_pack", **refund)
        self.admin.post("/accounts/credit", accountId=buyer, **INVOICE)
        self.customer("buyer").call("echo")

        payers.checkout(anyone, "plan", buyer, 500, mode="subscription", subscription="sub_plan", payment_intent=None)
        paid = {"status": "paid", "billing_reason": "subscription_create", "amount_paid": 500, "currency": "usd"}
        payers.stripe_event(anyone, "invoice.paid", id="in_plan", subscription="sub_plan", **paid)
        # Nothing says whose these two are, so they wait.
        payers.stripe_event(anyone, "invoice.paid", id="in_early", subscription="sub_early", **paid)
        payers.checkout(anyone, "stray", "acct_unknown", 100)

        self.add_key("debtor", credits=1)
        payers.checkout(anyone, "disputed", self.ids["debtor"], 10)
        for _ in range(4):
            self.customer("debtor").call("echo")
        dispute = {"charge": "ch_disputed", "payment_intent": "pi_disputed", "amount": 10, "status": "needs_response"}
        payers.stripe_event(anyone, "charge.dispute.funds_withdrawn", id="dp_disputed", **dispute)

    def sell_by_the_call(self) -> None:
        anyone = self.anyone
        anyone.call("echo", _meta=payers.by_x402(anyone, "echo"))
        anyone.call_expecting_error("echo", _meta=payers.by_x402(anyone, "echo", UNLUCKY_WALLET))
        anyone.call("echo", _meta=payers.by_mpp(anyone, "echo"))
        anyone.call_expecting_error("fail", _meta=payers.by_mpp(anyone, "fail"))
        budget = self.admin.post("/sessions", limit=50, expiresIn=3600)
        anyone.with_header("X-MPP-SESSION", budget["id"]).get("/weather/today")

    def call_in_every_way(self) -> None:
        self.add_key("caller", credits=100)
        caller = self.customer("caller")
        caller.get("/weather/today")
        caller.rpc("resources/read", uri="fixture://own")
        caller.rpc("tools/call_batch", calls=[{"name": "echo"}, {"name": "priced"}])

        state = caller.call_modern("rounds", arguments={"rounds": 2})["requestState"]
        caller.call_modern("rounds", arguments={"rounds": 2}, requestState=state)
        caller.call_modern("task")
        # A task that is seen to have failed leaves a late refund in the log.
        caller.rpc("tasks/get", taskId=caller.call("task", arguments={"fail": True}, task={})["task"]["taskId"])

        # A handshake without a key puts the session's child in its record.
        caller.with_session(self.anyone.initialize()).call("echo")

    def grant_oauth(self) -> None:
        back, verifier = "https://app.example.com/back", "v" * 43
        client = self.anyone.post(
            "/oauth/register",
            client_name="agent",
            redirect_uris=[back],
            grant_types=["authorization_code", "refresh_token"],
            token_endpoint_auth_method="client_secret_post",
            api_key=self.secrets["caller"],
        )
        login = {"client_id": client["client_id"], "client_secret": client["client_secret"]}
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).decode().rstrip("=")
        query = {"response_type": "code", "client_id": client["client_id"], "redirect_uri": back}
        pkce = {"code_challenge": challenge, "code_challenge_method": "S256"}

        def get_tokens() -> Json:
            location = self.anyone.send("GET", f"/oauth/authorize?{urlencode(query | pkce)}").headers["Location"]
            [code] = parse_qs(urlsplit(location).query)["code"]
            exchange = {"code": code, "code_verifier": verifier, "redirect_uri": back}
            return self.anyone.post("/oauth/token", grant_type="authorization_code", **exchange | login)

        self.anyone.with_header("Authorization", f"Bearer {get_tokens()['access_token']}").call("echo")
        self.anyone.post("/oauth/revoke", token=get_tokens()["refresh_token"], **login)

    def bill_afterwards(self) -> None:
        """Stripe takes one meter event, refuses one, and puts one off."""
        self.add_key("postpaid", credits=1)
        for customer in ["cus_example", REFUSED_CUSTOMER, DELAYED_CUSTOMER]:
            billing = {"email": "billing@example.com", "stripeCustomerId": customer, "postpaid": True}
            self.admin.post("/accounts/update", accountId=self.ids["postpaid"], **billing)
            self.customer("postpaid").call("echo")

    def charge_through_the_api(self) -> None:
        self.secrets["developer"] = self.admin.post(
            "/admin/keys",
            name="shop",
            role="developer",
            namespace="shop",
            permissions=["payment_processing", "user_validation", "analytics", "settings", "token_generation"],
            rateLimitPerMin=1200,
            expiresAt=FAR_OFF,
        )["key"]
        developer, down = self.customer("developer"), f"{self.mocks}/hooks/down"
        settings = {
            "pricing": {"tool": 0.05, "resource": 0.02, "prompt": 0.03},
            "webhooks": {"chargeProcessed": down, "lowBalanceAlert": down, "notifications": down},
            "notificationSettings": {"lowBalanceThreshold": 0.7, "dailyUsageSummary": True, "notifyOnError": True},
        }
        developer.request("PUT", "/v1/developer/settings", settings)

        self.admin.post("/accounts", userId="u-1", namespace="shop", email="user@example.com", credits=100)
        charge = {"userId": "u-1", "operationType": "tool", "operationId": "search"}
        developer.post("/v1/billing/process-charge", cost=0.29, metadata={"requestId": "r-1", "pages": 3}, **charge)
        developer.post("/v1/billing/process-charge", **charge | {"operationType": "prompt"})
        developer.send("POST", "/v1/billing/process-charge", charge | {"cost": 50})

        developer.post("/v1/auth/revoke-token", userId="u-1")
        developer.post("/v1/auth/revoke-token", token=developer.post("/v1/auth/generate-token", userId="u-1")["token"])

    def buy_through_the_relay(self) -> None:
        self.secrets["project"] = self.anyone.post("/api/auth/register", projectName="agents", **RELAY_LOGIN)["apiKey"]
        self.admin.post("/relay/tier", email=RELAY_LOGIN["email"], tier="pro")
        agent = self.agent()
        token = self.anyone.post("/api/auth/login", **RELAY_LOGIN)["token"]
        project = agent.get("/api/auth/me")["projects"][0]["id"]
        self.anyone.with_header("Authorization", f"Bearer {token}").post(f"/api/projects/{project}/keys", mode="test")

        hook = f"{self.mocks}/hooks/up"
        agent.post(
            "/api/policies",
            name="careful",
            maxPerRequest="1000000",
            dailyBudget="2000000",
            monthlyBudget="9000000",
            allowedEndpoints=[str(urlsplit(self.mocks).hostname), "*.example.com"],
            blockedEndpoints=["blocked.example.com"],
            requireApproval={"threshold": "100000", "webhookUrl": hook, "timeoutSeconds": 5},
            anomalyDetection={"enabled": True, "maxDeviationPercent": 200, "alertWebhook": hook},
        )
        target = f"{self.mocks}/seller/weather"
        offer = payers.BASE_SEPOLIA_USDC | {"scheme": "exact", "amount": "500000", "payTo": "0x" + "55" * 20}
        agent.post("/proxy", targetUrl=target, signedPayment=payers.x402_payment(offer))
        agent.post("/proxy", targetUrl=target)

    def let_events_settle(self) -> None:
        admin = self.admin

        def dead_events() -> int:
            return sum(len(letter["events"]) for letter in admin.get("/webhooks/dead-letter")["deadLetters"])

        wait_until("both events for the failing webhook are dead letters", lambda: dead_events() == 2)
        wait_until("an alert has fired", lambda: admin.get("/alerts")["alerts"])
        wait_until("a meter event is held", lambda: admin.get("/sinks")["held"])
        wait_until("the trial key's expiry is warned of", lambda: admin.get("/audit?types=key.expiry_warning")["total"])
        # Paused, a node that opens the data makes no more dead letters.
        for action in ["pause", "resume", "pause"]:
            admin.post(f"/webhooks/{action}")
