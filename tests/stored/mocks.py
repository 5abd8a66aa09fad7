"""One server that stands in for Stripe, a facilitator, a seller, a REST API and webhook receivers."""

import json
import uuid
from contextlib import AbstractContextManager

from harness.client import Json
from harness.mock_server import Request, mock_server

# URLs get stored, and a node that opens the data may try them again. No test listens here.
HOST = "127.77.0.1"

REFUSED_CUSTOMER = "cus_refused"
DELAYED_CUSTOMER = "cus_delayed"
UNLUCKY_WALLET = "0x" + "44" * 20


def respond(request: Request) -> tuple[int, Json]:
    body = request.body
    match request.path:
        case "/v1/billing/meter_events" if REFUSED_CUSTOMER in body:
            return 400, {"error": {"type": "invalid_request_error", "message": "No such customer"}}
        case "/v1/billing/meter_events" if DELAYED_CUSTOMER in body:
            return 503, {}
        case "/v1/billing/meter_events":
            return 200, {"object": "billing.meter_event"}
        case "/v1/payment_intents" | "/v1/refunds":
            return 200, {"id": f"pi_{uuid.uuid4().hex[:12]}", "status": "succeeded"}
        case "/facilitator/verify":
            return 200, {"isValid": True}
        case "/facilitator/settle" if UNLUCKY_WALLET in body:
            return 500, {}
        case "/facilitator/settle":
            signed = json.loads(body)["paymentPayload"]["payload"]["authorization"]
            return 200, {"success": True, "transaction": signed["nonce"], "payer": signed["from"]}
        case "/seller/weather" | "/api/today":
            return 200, {"sky": "clear"}
        case "/hooks/up":
            return 200, {"approved": True}
        case "/hooks/down":
            return 500, {}
    return 404, {}


def mocks() -> AbstractContextManager[str]:
    """Yields the server's URL."""
    return mock_server(respond, HOST)
