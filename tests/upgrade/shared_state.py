"""Checks that what one node begins or decides holds on another."""

import uuid

from accounts import Account
from expect import expect_equal
from fleet import VersionedNode
from harness.client import Client
from upstream import Upstream


class Session:
    """An MCP session that must stay in one session of the HTTP server, whichever node carries it."""

    def __init__(self, account: Account, upstream: Upstream, node: VersionedNode) -> None:
        self.account = account
        self.upstream = upstream
        self.id = account.client(node).initialize()
        self.upstream_id = self._call(node)

    def client(self, node: VersionedNode) -> Client:
        return self.account.client(node).with_session(self.id)

    def continue_on(self, node: VersionedNode) -> None:
        expect_equal(f"the server's session, through {node.name}", self._call(node), self.upstream_id)

    def _call(self, node: VersionedNode) -> str:
        text = uuid.uuid4().hex
        self.account.paid_call(self.client(node), "http__echo", text=text)
        [request] = self.upstream.requests_with(text)
        return str(request["headers"]["mcp-session-id"])


def check_pair(account: Account, upstream: Upstream, first: VersionedNode, second: VersionedNode) -> None:
    check_session(account, upstream, first, second)
    check_stdio_child(account, first, second)
    check_key_revocation(account, first, second)
    check_scoped_token(account, first, second)


def check_session(account: Account, upstream: Upstream, first: VersionedNode, second: VersionedNode) -> None:
    session = Session(account, upstream, first)
    session.continue_on(second)
    session.client(second).request("DELETE", "/mcp")
    after_end = session.client(first).send("POST", "/mcp", {"jsonrpc": "2.0", "id": 1, "method": "ping"})
    expect_equal(f"a session that {second.name} ended, on {first.name}", after_end.status, 404)


def check_stdio_child(account: Account, first: VersionedNode, second: VersionedNode) -> None:
    """The session's first call starts its child on the first node, so the second must forward to it."""
    session_id = account.client(first).initialize()
    local = account.client(first).with_session(session_id)
    remote = account.client(second).with_session(session_id)
    pid = account.paid_call(local, "stdio__whoami")
    what = f"the child of {first.name}, through {second.name}"
    expect_equal(f"the process id of {what}", account.paid_call(remote, "stdio__whoami"), pid)
    counts = [account.paid_call(client, "stdio__count") for client in (remote, local, remote)]
    expect_equal(f"the counter of {what}", counts, ["1", "2", "3"])
    remote.request("DELETE", "/mcp")


def check_key_revocation(account: Account, first: VersionedNode, second: VersionedNode) -> None:
    key = account.add_key(first)
    client = second.client.with_key(key)
    # This call puts the key in the second node's cache.
    account.paid_call(client, "http__echo")
    first.admin.post("/keys/revoke", key=key)
    expect_refusal(f"a key that {first.name} revoked, on {second.name}", client, "http__echo", "invalid_api_key")


def check_scoped_token(account: Account, first: VersionedNode, second: VersionedNode) -> None:
    token = scoped_token(account, first)
    client = second.client.with_key(token)
    what = f"a token of {first.name}, on {second.name}"
    account.paid_call(client, "http__echo")
    expect_refusal(f"{what}, outside its scope", client, "http__count", "token_tool_not_allowed")
    first.admin.post("/tokens/revoke", token=token)
    expect_refusal(f"{what}, once revoked", client, "http__echo", "invalid_api_key")


def scoped_token(account: Account, node: VersionedNode) -> str:
    return str(node.admin.post("/tokens", key=account.key, ttl=3600, allowedTools=["http__echo"])["token"])


def expect_refusal(what: str, client: Client, tool: str, reason: str) -> None:
    answer = client.rpc("tools/call", name=tool)
    expect_equal(what, answer.get("error", {}).get("data", {}).get("reason", answer), reason)
