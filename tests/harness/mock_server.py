"""An HTTP server in this process, to stand in for another service."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from harness.client import Json
from harness.ports import LOOPBACK


@dataclass(frozen=True)
class Request:
    path: str
    headers: Message
    body: str


@contextmanager
def mock_server(respond: Callable[[Request], tuple[int, Json]], host: str = LOOPBACK) -> Iterator[str]:
    """Yields the server's URL. `respond` gives the status and body for each GET or POST, on a thread of its own."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            length = int(self.headers.get("Content-Length", 0))
            received = self.rfile.read(length)
            if len(received) < length:
                # The sender was killed in the middle of its request.
                return
            status, reply = respond(Request(self.path, self.headers, received.decode()))
            body = json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def version_string(self) -> str:
            """The relay's cache stores this header, so it must not name the machine's Python."""
            return "mock"

        def log_message(self, format: str, *args: object) -> None:
            pass

    with ThreadingHTTPServer((host, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{host}:{server.server_port}"
        finally:
            server.shutdown()
