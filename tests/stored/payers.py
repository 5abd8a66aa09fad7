"""What Stripe and the buyers on each rail send. Only the mocks would take their payments."""

import hashlib
import hmac
import json
import secrets
import time

from harness.client import Client, Json
from settings import STRIPE_SECRET

WALLET = "0x" + "33" * 20
BASE_SEPOLIA_USDC = {"network": "eip155:84532", "asset": "0x036CbD53842c5426634e7929541eC2318f3dCF7e"}


def stripe_event(anyone: Client, kind: str, **about: Json) -> None:
    event = {"id": f"evt_{secrets.token_hex(8)}", "type": kind, "data": {"object": about}}
    now = int(time.time())
    signature = hmac.new(STRIPE_SECRET.encode(), f"{now}.{json.dumps(event)}".encode(), hashlib.sha256).hexdigest()
    anyone.with_header("Stripe-Signature", f"t={now},v1={signature}").request("POST", "/stripe/webhook", event)


def checkout(anyone: Client, name: str, account: str, credits: int, **more: Json) -> None:
    """A paid session `cs_NAME`, at a cent a credit."""
    session = {
        "id": f"cs_{name}",
        "mode": "payment",
        "payment_status": "paid",
        "payment_intent": f"pi_{name}",
        "amount_total": credits,
        "currency": "usd",
        "metadata": {"paygate_account_id": account, "paygate_credits": str(credits)},
    }
    stripe_event(anyone, "checkout.session.completed", **session | more)


def x402_payment(offer: Json, wallet: str = WALLET) -> Json:
    authorization = {
        "from": wallet,
        "to": offer["payTo"],
        "value": offer["amount"],
        "validAfter": "0",
        "validBefore": str(int(time.time()) + 300),
        "nonce": f"0x{secrets.token_hex(32)}",
    }
    return {"x402Version": 2, "accepted": offer, "payload": {"signature": "0x00", "authorization": authorization}}


def by_x402(anyone: Client, tool: str, wallet: str = WALLET) -> Json:
    """The `_meta` that pays for one call."""
    offer = anyone.call(tool)["_meta"]["payments/challenge"]["accepts"][0]
    return {"x402/payment": x402_payment(offer, wallet)}


def by_mpp(anyone: Client, tool: str) -> Json:
    """The `_meta` that pays for one call."""
    challenge = anyone.call(tool)["_meta"]["org.paymentauth/payment-required"]["challenges"][0]
    return {"org.paymentauth/credential": {"challenge": challenge, "payload": {"spt": "spt_example"}}}
