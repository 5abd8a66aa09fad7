"""An HTTP client for a server on loopback, which can also make MCP requests."""

import http.client
import json
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from harness.ports import LOOPBACK

Json = Any

LEGACY_VERSION = "2025-11-25"
MODERN_VERSION = "2026-07-28"
TIMEOUT_SECONDS = 120


def rpc_request(method: str, params: Json) -> Json:
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


@dataclass(frozen=True)
class Response:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @cached_property
    def body(self) -> Json:
        """The text, parsed if the server says that it is JSON."""
        return json.loads(self.text) if "json" in self.headers.get("Content-Type", "") else self.text


@dataclass(frozen=True)
class Client:
    """Each request has a connection of its own, so threads can share a client."""

    port: int
    headers: dict[str, str] = field(default_factory=dict)

    def with_header(self, name: str, value: str) -> "Client":
        return Client(self.port, self.headers | {name: value})

    def with_key(self, key: str) -> "Client":
        return self.with_header("X-API-Key", key)

    def with_admin_key(self, key: str) -> "Client":
        return self.with_header("X-Admin-Key", key)

    def begin(self, method: str, path: str, body: Json = None) -> http.client.HTTPConnection:
        """Sends a request, and leaves its response unread. A body of bytes is sent as it is."""
        connection = http.client.HTTPConnection(LOOPBACK, self.port, timeout=TIMEOUT_SECONDS)
        headers = {"Content-Type": "application/json", "Accept": "application/json"} | self.headers
        content = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        try:
            connection.request(method, path, content, headers)
        except OSError:
            connection.close()
            raise
        return connection

    def send(self, method: str, path: str, body: Json = None) -> Response:
        with closing(self.begin(method, path, body)) as connection:
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read().decode())

    def status(self, path: str) -> int | None:
        """The status of a GET, or None if nothing answers."""
        try:
            return self.send("GET", path).status
        except ConnectionError:
            return None

    def request(self, method: str, path: str, body: Json = None) -> Json:
        """The body of a response that must be a success."""
        response = self.send(method, path, body)
        if response.status >= 300:
            raise RuntimeError(f"{method} {path} got {response.status}: {response.text}")
        return response.body

    def get(self, path: str) -> Json:
        return self.request("GET", path)

    def post(self, path: str, **fields: Json) -> Json:
        return self.request("POST", path, fields)

    def rpc(self, method: str, **params: Json) -> Json:
        return self.request("POST", "/mcp", rpc_request(method, params))

    def initialize(self) -> str:
        """Begins an MCP session, and returns its id."""
        params = {"protocolVersion": LEGACY_VERSION, "capabilities": {}, "clientInfo": {"name": "agent", "version": "1"}}
        response = self.send("POST", "/mcp", rpc_request("initialize", params))
        if "Mcp-Session-Id" not in response.headers:
            raise RuntimeError(f"initialize got {response.status} and no session: {response.text}")
        return response.headers["Mcp-Session-Id"]

    def with_session(self, session_id: str) -> "Client":
        return self.with_header("Mcp-Session-Id", session_id)

    def call(self, tool: str, **params: Json) -> Json:
        """The result of a call that must be answered with one."""
        answer = self.rpc("tools/call", name=tool, **params)
        if "result" not in answer:
            raise RuntimeError(f"{tool} got {answer}")
        return answer["result"]

    def call_expecting_error(self, tool: str, **params: Json) -> Json:
        """The error of a call that must be answered with one."""
        answer = self.send("POST", "/mcp", rpc_request("tools/call", {"name": tool} | params)).body
        if "error" not in answer:
            raise RuntimeError(f"{tool} should have failed, and got {answer}")
        return answer["error"]

    def call_modern(self, tool: str, **params: Json) -> Json:
        mirrored = {"Mcp-Protocol-Version": MODERN_VERSION, "Mcp-Method": "tools/call", "Mcp-Name": tool}
        meta = {
            "io.modelcontextprotocol/protocolVersion": MODERN_VERSION,
            "io.modelcontextprotocol/clientCapabilities": {"extensions": {"io.modelcontextprotocol/tasks": {}}},
        }
        return Client(self.port, self.headers | mirrored).call(tool, _meta=meta, **params)
