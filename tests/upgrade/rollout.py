"""The two ways in which a node leaves the fleet, each with calls open."""

import json
import time
import uuid
from contextlib import ExitStack, closing
from dataclasses import dataclass
from http.client import HTTPConnection

from accounts import Account
from expect import expect_equal
from fleet import Fleet, VersionedNode
from harness.client import rpc_request
from load import Load
from operations import SETTLED_WITHIN_SECONDS
from settings import PRICE
from upstream import Upstream

# This is past the drain delay, so that the call is still open when the node stops listening.
DRAINED_CALL_MS = 4000
ENDLESS_CALL_MS = 200_000
CALLS_CUT_OFF = 3


@dataclass
class Rollout:
    fleet: Fleet
    load: Load
    upstream: Upstream
    # The load does not use it, so its balance shows the holds of these calls alone.
    account: Account
    last_killed_at: float = 0

    def stop(self, node: VersionedNode) -> None:
        """The node must finish an open call, and exit cleanly."""
        with closing(self._begin_call(node, DRAINED_CALL_MS)) as connection:
            self.fleet.remove(node)
            node.child.terminate()
            answer = json.load(connection.getresponse())
        expect_equal(f"the error of a call that was open when {node.name} stopped", answer.get("error"), None)
        self.account.count_paid()
        expect_equal(f"the exit status of {node.name}", node.wait(), 0)

    def kill(self, node: VersionedNode) -> None:
        """Returns when the others have refunded its open calls. They must all be of the other version."""
        survivors = [other for other in self.fleet.serving if other is not node]
        expect_equal("survivors of the killed version", [other.name for other in survivors if other.version == node.version], [])
        swept_before = sum(other.swept_calls() for other in survivors)
        balance = self.account.balance(node)

        node.will_be_killed = True
        self.load.wait_for_open_operations()
        # The customers' last calls are settled meanwhile, and so are the first on the crash account.
        time.sleep(2 * SETTLED_WITHIN_SECONDS)
        with ExitStack() as connections:
            for _ in range(CALLS_CUT_OFF):
                connections.enter_context(closing(self._begin_call(node, ENDLESS_CALL_MS)))
            self.last_killed_at = time.monotonic()
            node.kill()
            self.fleet.remove(node)
        expect_equal(f"the balance under the holds of {node.name}", self.account.balance(survivors[0]), balance - CALLS_CUT_OFF * PRICE)
        self.load.wait_for_open_operations()
        self.load.operations.count_calls_to_killed_node(self.last_killed_at)

        self.load.wait_until(f"the holds of {node.name} are refunded", lambda: self.account.balance(survivors[0]) == balance)
        self.load.wait_until(
            "the survivors count the calls that they swept",
            lambda: sum(other.swept_calls() for other in survivors) >= swept_before + CALLS_CUT_OFF,
        )

    def _begin_call(self, node: VersionedNode, milliseconds: int) -> HTTPConnection:
        text = uuid.uuid4().hex
        call = rpc_request("tools/call", {"name": "http__slow", "arguments": {"text": text, "ms": milliseconds}})
        connection = self.account.client(node).begin("POST", "/mcp", call)
        self.load.wait_until("the server has the call", lambda: self.upstream.requests_with(text))
        return connection
