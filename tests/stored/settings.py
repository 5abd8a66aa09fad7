"""How the node that writes the data is set up, and the nodes that read it."""

from harness import ROOT
from harness.client import Json

ADMIN_KEY = "admin_for_the_stored_data"
STRIPE_SECRET = "whsec_for_the_stored_data"
IMPORTED_KEY = "pg_imported_from_paygate_mcp"

# Just enough to open the routes that the checks use.
READER: Json = {"oauth": {}, "relay": {}, "signup": {}}

# A node imports this state file of paygate-mcp, and names its database after it.
OLD_STATE_FILE = "paygate.json"
OLD_KEY = {"name": "imported", "credits": 40, "totalSpent": 2, "totalCalls": 1, "createdAt": "2026-01-02T03:04:05.678Z"}
OLD_STATE = [[IMPORTED_KEY, OLD_KEY | {"key": IMPORTED_KEY, "active": True}]]


def writer(mocks: str) -> Json:
    return {
        "adminKey": ADMIN_KEY,
        "stateFile": OLD_STATE_FILE,
        "publicUrl": "https://gate.example.com",
        "allowPrivateUrls": True,
        "serverCommand": "node",
        "serverArgs": [str(ROOT / "tests/fixtures/server.mjs"), "--era=both", "--journal=journal.jsonl"],
        "isolate": "session",
        "defaultCreditsPerCall": 2,
        "globalRateLimitPerMin": 100,
        "toolPricing": {"count": {"creditsPerCall": 3, "rateLimitPerMin": 1}, "slow": {"creditsPerCall": 25}},
        "methodCosts": {"resources/read": 4},
        "refundOnFailure": True,
        "routes": [{"prefix": "/weather", "url": f"{mocks}/api", "credits": 5}],
        "signup": {"freeCredits": 20},
        "oauth": {},
        "relay": {"catalogue": {"127.77.0.1": "Weather"}},
        "stripeApiUrl": mocks,
        "stripeApiKey": "sk_test_for_the_stored_data",
        "stripeWebhookSecret": STRIPE_SECRET,
        "x402": {"facilitatorUrl": f"{mocks}/facilitator", "network": "base-sepolia", "payTo": "0x" + "22" * 20},
        "mpp": {"networkId": "profile_example"},
        "sinks": [{"type": "stripe", "eventName": "credits"}, {"type": "jsonl", "path": "usage.jsonl"}],
        "webhookUrl": f"{mocks}/hooks/up",
        "webhookSecret": "secret_of_the_default_webhook",
        "webhookMaxRetries": 1,
        "webhookBatchSize": 50,
        "webhookFlushSeconds": 1,
    }
