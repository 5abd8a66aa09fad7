"""The accounts, each with the clients' own count of what was done to it."""

import threading
from dataclasses import dataclass

from fleet import VersionedNode
from harness.client import Client, Json
from settings import NAMESPACE, PRICE

OPENING_CREDITS = 10_000_000


@dataclass
class Tally:
    # This is top-ups and transfers in, less transfers out.
    credits_added: int = 0
    credits_spent: int = 0
    # These are served calls and /v1 charges.
    paid: int = 0
    refunded: int = 0
    # These are calls that a kill left either charged or refunded.
    unknown: int = 0
    # These are failing calls that a kill cut off. They cost nothing, and may lack a usage event.
    refunded_unanswered: int = 0


class Account:
    def __init__(self, node: VersionedNode, user_id: str) -> None:
        self.user_id = user_id
        self.id: str = node.admin.post("/accounts", userId=user_id, namespace=NAMESPACE, credits=OPENING_CREDITS)["accountId"]
        self.key = self.add_key(node)
        self.tally = Tally()
        self._lock = threading.Lock()

    def add_key(self, node: VersionedNode) -> str:
        return str(node.admin.post("/keys", name=self.user_id, accountId=self.id)["key"])

    def client(self, node: VersionedNode) -> Client:
        return node.client.with_key(self.key)

    def balance(self, node: VersionedNode) -> int:
        return int(self.client(node).get("/balance")["credits"])

    def paid_call(self, client: Client, tool: str, **arguments: Json) -> str:
        """Makes and counts a call that must be served, and returns its text."""
        result = client.call(tool, arguments=arguments)
        self.count_paid()
        return str(result["content"][0]["text"])

    def count_paid(self, credits: int = PRICE) -> None:
        with self._lock:
            self.tally.paid += 1
            self.tally.credits_spent += credits

    def count_added(self, credits: int) -> None:
        with self._lock:
            self.tally.credits_added += credits

    def count_refunded(self) -> None:
        with self._lock:
            self.tally.refunded += 1

    def count_refunded_unanswered(self) -> None:
        with self._lock:
            self.tally.refunded_unanswered += 1

    def count_unknown(self) -> None:
        with self._lock:
            self.tally.unknown += 1
