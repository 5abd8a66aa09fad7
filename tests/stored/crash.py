"""The last step: kill the node in the midst of some calls and a transfer."""

import os
import signal
import time
from contextlib import ExitStack, closing

import payers
from harness.client import Client, Json, rpc_request
from harness.node import Node
from harness.wait import wait_until
from scenario import Scenario
from stores import Store

# A node that opens the data finishes the transfer in its own time, so no check has these balances.
UNSETTLED = "unsettled"
TRIES = 200


def prepare(scenario: Scenario) -> Json:
    """Does the part that shows in reports, and returns a payment for one of the open calls."""
    for name in ["sender", "receiver"]:
        scenario.add_key(name, credits=1000, namespace=UNSETTLED)
    return payers.by_x402(scenario.anyone, "slow")


def crash(scenario: Scenario, node: Node, store: Store, payment: Json) -> None:
    def calls_served() -> int:
        return (store.folder / "journal.jsonl").read_text().count("slow")

    with ExitStack() as connections:

        def leave_open(caller: Client, **params: Json) -> None:
            before = calls_served()
            call = rpc_request("tools/call", {"name": "slow", "arguments": {"ms": 120_000}} | params)
            connections.enter_context(closing(caller.begin("POST", "/mcp", call)))
            wait_until("the server has the call", lambda: calls_served() > before)

        leave_open(scenario.customer("buyer"))  # It holds both free and paid credits.
        leave_open(scenario.customer("member"))  # It holds some of a team's budget too.
        leave_open(scenario.anyone, _meta=payment)
        stop_in_a_transfer(scenario, node, store)
        node.kill()


def stop_in_a_transfer(scenario: Scenario, node: Node, store: Store) -> None:
    """Its record lives for a few milliseconds, so the node is stopped a little later at each try."""
    transfer = {"from": scenario.secrets["sender"], "to": scenario.secrets["receiver"], "credits": 1}
    for attempt in range(TRIES):
        with closing(scenario.admin.begin("POST", "/keys/transfer", transfer)) as connection:
            time.sleep(attempt % 20 * 0.0005)
            node.child.send_signal(signal.SIGSTOP)
            os.waitpid(node.child.pid, os.WUNTRACED)
            if "transfer" in store.kinds():
                return
            node.child.send_signal(signal.SIGCONT)
            connection.getresponse().read()
    raise RuntimeError(f"none of {TRIES} transfers was caught open")
