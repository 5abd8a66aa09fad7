"""The receiver of the fleet's webhook."""

import hashlib
import hmac
import json

from harness.client import Json
from harness.mock_server import Request
from settings import WEBHOOK_SECRET


class WebhookReceiver:
    """Keeps events by id, since delivery is at least once."""

    def __init__(self) -> None:
        self.usage_events: dict[str, Json] = {}
        self.admin_events: dict[str, Json] = {}
        self.bad_signatures = 0

    def respond(self, request: Request) -> tuple[int, Json]:
        if not is_signed(request):
            self.bad_signatures += 1
            return 401, {}
        batch = json.loads(request.body)
        self.usage_events.update({event["id"]: event for event in batch.get("events", [])})
        self.admin_events.update({event["id"]: event for event in batch.get("adminEvents", [])})
        return 200, {}

    def count_admin_events(self, event_type: str) -> int:
        return sum(event["type"] == event_type for event in self.admin_events.copy().values())


def is_signed(request: Request) -> bool:
    timestamp, _, signature = request.headers.get("X-PayGate-Signature", "").removeprefix("t=").partition(",v1=")
    return signature == hmac.new(WEBHOOK_SECRET.encode(), f"{timestamp}.{request.body}".encode(), hashlib.sha256).hexdigest()
