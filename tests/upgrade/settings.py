"""How every node is set up. It may use only what the released version knows."""

from pathlib import Path

from harness import ROOT
from harness.client import Json

ADMIN_KEY = "admin_for_the_upgrade"
WEBHOOK_SECRET = "secret_for_the_upgrade"
NAMESPACE = "shop"
PRICE = 3

FIXTURE_SERVER = ROOT / "tests" / "fixtures" / "server.mjs"


def node_config(folder: Path, redis_url: str, upstream_url: str, webhook_url: str) -> Json:
    stdio_arguments = [str(FIXTURE_SERVER), f"--journal={folder / 'stdio.jsonl'}"]
    return {
        "adminKey": ADMIN_KEY,
        "redisUrl": redis_url,
        # With several, transfers cross partitions, and a dead node has holds in more than one.
        "redisPartitions": 4,
        "servers": [
            {"prefix": "http", "remoteUrl": upstream_url},
            {"prefix": "stdio", "serverCommand": "node", "serverArgs": stdio_arguments},
        ],
        "isolate": "session",
        "defaultCreditsPerCall": PRICE,
        # Both versions then update each account's sliding window, and it refuses nothing.
        "globalRateLimitPerMin": 1_000_000,
        "refundOnFailure": True,
        "webhookUrl": webhook_url,
        "webhookSecret": WEBHOOK_SECRET,
        "webhookBatchSize": 100,
        "webhookFlushSeconds": 1,
        "limits": {"drainDelaySeconds": 2},
    }
