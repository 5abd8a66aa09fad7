"""The servers that a benchmark runs against, all on loopback."""

import json
import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.client import Client
from harness.node import Node, binary_from
from harness.ports import free_port
from harness.process import Server
from harness.redis import Redis

ADMIN_KEY = "admin_for_the_benchmark"

NGINX = """
daemon off; master_process off; pid {dir}/{port}.pid; error_log stderr crit;
events {{ worker_connections 4096; }}
http {{
  access_log off; keepalive_requests 1000000000; client_max_body_size 0;
  client_body_temp_path {dir}; proxy_temp_path {dir};
  fastcgi_temp_path {dir}; uwsgi_temp_path {dir}; scgi_temp_path {dir};
  {body}
}}
"""

UPSTREAM = """
server {{
  listen 127.0.0.1:{port}; default_type application/json;
  location = /count {{ stub_status; }}
  location / {{ {answer} }}
}}
"""

SMALL_ANSWER = """return 200 '{"jsonrpc":"2.0","id":1,"result":{"protocolVersion":"2025-11-25","content":[]}}';"""

# The handshake, which names no version, gets the small answer. nginx serves no file to a POST, so its refusal is turned into a GET.
FILE_ANSWER = """if ($http_mcp_protocol_version = "") {{ {small} }} error_page 405 =200 /answer; root {dir}; try_files /answer =404;"""

PROXY = """
upstream server {{ server 127.0.0.1:{upstream}; keepalive 256; keepalive_requests 1000000000; }}
server {{
  listen 127.0.0.1:{port};
  location / {{ proxy_pass http://server; proxy_http_version 1.1; proxy_set_header Connection ""; }}
}}
"""


@dataclass(frozen=True)
class Store:
    servers: list[Redis]
    flags: list[str]


@contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as path:
        yield Path(path)


def nginx(folder: Path, upstream: Server | None = None, result_bytes: int = 0) -> Server:
    """One worker: the trivial server, or a proxy to it."""
    port, answer = free_port(), SMALL_ANSWER
    if result_bytes:
        result = {"content": [{"type": "text", "text": "x" * result_bytes}]}
        (folder / "answer").write_text(json.dumps({"jsonrpc": "2.0", "id": 1, "result": result}))
        answer = FILE_ANSWER.format(dir=folder, small=SMALL_ANSWER)
    body = PROXY.format(port=port, upstream=upstream.port) if upstream else UPSTREAM.format(port=port, answer=answer)
    config = folder / f"{port}.conf"
    config.write_text(NGINX.format(dir=folder, port=port, body=body))
    return Server(folder / f"nginx-{port}.log", ["nginx", "-e", "stderr", "-c", str(config)], port)


def redis(folder: Path, in_cluster: bool) -> Redis:
    if not in_cluster:
        return Redis(folder)
    bus_port = free_port()
    return Redis(folder, ["--cluster-enabled", "yes", "--cluster-port", str(bus_port), "--cluster-config-file", f"{bus_port}.nodes"])


@contextmanager
def store(folder: Path, kind: str) -> Iterator[Store]:
    """`sqlite`, `redis`, or a `cluster` of three primaries."""
    with ExitStack() as stack:
        servers = [stack.enter_context(redis(folder, kind == "cluster")) for _ in range({"sqlite": 0, "redis": 1, "cluster": 3}[kind])]
        addresses = [server.address for server in servers]
        if kind == "cluster":
            servers[0].cli("--cluster", "create", *addresses, "--cluster-yes")
        scheme = "redis-cluster" if kind == "cluster" else "redis"
        yield Store(servers, [f"--redis-url={scheme}://{address}" for address in addresses[:1]])


@contextmanager
def node(folder: Path, flags: list[str]) -> Iterator[Node]:
    """Runs GATE_BIN. The window is on, with a limit too high to refuse anything."""
    port = free_port()
    usual = ["wrap", f"--admin-key={ADMIN_KEY}", "--rate-limit=1000000000", "--log-level=error"]
    with Node(folder / f"node-{port}.log", [str(binary_from()), *usual, *flags], port=port) as running:
        try:
            yield running
        finally:
            # They would explain a failed or odd run, and the log is about to be deleted.
            for line in running.logged_errors():
                print(line, file=sys.stderr)


def admin(node: Node) -> Client:
    return node.client.with_admin_key(ADMIN_KEY)


def demo_server_flag() -> str:
    """Has a node wrap the demo's stdio server."""
    return f"--server={shlex.join([str(binary_from()), 'demo-server'])}"
