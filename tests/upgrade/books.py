"""Compares the ledger, the usage log and the webhook's events with the clients' own count.

Every figure must match exactly, with two exceptions that a `kill -9` forces:

- A paid call to the killed node that got no reply, or got it in the node's last second, may be charged
  or refunded. Only the crash account makes such calls. Whichever way they went, its balance, its
  totals and its usage events must agree.
- A top-up, transfer or failing call that the kill cut off may lack its event. Its credits are still exact.
"""

from accounts import OPENING_CREDITS, Account
from expect import expect_between, expect_equal
from fleet import VersionedNode
from harness.client import Json
from harness.wait import wait_until
from operations import IdempotentRequest
from settings import PRICE
from webhooks import WebhookReceiver

ADMIN_EVENT_TYPES = {"top-up": "key.topup", "transfer": "key.credits_transferred"}


def check_account(node: VersionedNode, account: Account, usage_log: list[Json]) -> None:
    tally = account.tally
    name = account.user_id
    stored = node.admin.get(f"/accounts/{account.id}")
    expect_between(f"the paid calls of {name}", stored["totalCalls"], tally.paid, tally.paid + tally.unknown)
    spent = tally.credits_spent + (stored["totalCalls"] - tally.paid) * PRICE
    expect_equal(f"the credits that {name} spent", stored["totalSpent"], spent)
    expect_equal(f"the balance of {name}", stored["credits"], OPENING_CREDITS + tally.credits_added - spent)

    events = [event for event in usage_log if event["accountId"] == account.id]
    expect_equal(f"the paid usage events of {name}", sum(event["creditsCharged"] > 0 for event in events), stored["totalCalls"])
    expect_equal(f"the credits in the usage events of {name}", sum(event["creditsCharged"] for event in events), spent)
    refunded = sum(event["status"] == "error" for event in events)
    expect_between(f"the refunded usage events of {name}", refunded, tally.refunded, tally.refunded + tally.refunded_unanswered)


def check_reports(node: VersionedNode, usage_log: list[Json]) -> None:
    """Nodes of both versions have added to the totals that `/status` reads."""
    totals = node.admin.get("/status")["usage"]
    expect_equal("the calls in /status", totals["totalCalls"], sum(event["count"] for event in usage_log))
    expect_equal("the credits in /status", totals["totalCreditsSpent"], sum(event["creditsCharged"] for event in usage_log))


def check_webhook(receiver: WebhookReceiver, usage_log: list[Json], requests: list[IdempotentRequest]) -> None:
    expect_equal("webhook requests with a bad signature", receiver.bad_signatures, 0)
    logged = {event["id"]: event["creditsCharged"] for event in usage_log}
    wait_until("the webhook has every usage event", lambda: logged.keys() <= receiver.usage_events.copy().keys())
    differing = [event for event_id, event in receiver.usage_events.items() if logged.get(event_id) != event["creditsCharged"]]
    expect_equal("webhook events that differ from the usage log", differing, [])
    for kind, event_type in ADMIN_EVENT_TYPES.items():
        check_admin_events(receiver, event_type, [request for request in requests if request.kind == kind])


def check_admin_events(receiver: WebhookReceiver, event_type: str, requests: list[IdempotentRequest]) -> None:
    least = sum(not request.was_cut_off for request in requests)
    wait_until(f"the webhook has {least} {event_type} events", lambda: receiver.count_admin_events(event_type) >= least)
    expect_between(f"the {event_type} events", receiver.count_admin_events(event_type), least, len(requests))
