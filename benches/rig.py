"""The processes that a benchmark runs against, all on loopback."""

import http.client
import json
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PAYGATE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release" / "paygate"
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
  location / {{ return 200 '{{"jsonrpc":"2.0","id":1,"result":{{"protocolVersion":"2025-11-25","content":[]}}}}'; }}
}}
"""

PROXY = """
upstream server {{ server 127.0.0.1:{upstream}; keepalive 256; keepalive_requests 1000000000; }}
server {{
  listen 127.0.0.1:{port};
  location / {{ proxy_pass http://server; proxy_http_version 1.1; proxy_set_header Connection ""; }}
}}
"""


@dataclass(frozen=True)
class Service:
    port: int
    pid: int

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def text(self, path: str, body: object = None) -> str:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        method, content = ("GET", None) if body is None else ("POST", json.dumps(body))
        connection.request(method, path, content, {"X-Admin-Key": ADMIN_KEY})
        return connection.getresponse().read().decode()

    def json(self, path: str, body: object = None) -> Any:
        return json.loads(self.text(path, body))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def running(command: list[str], port: int, folder: Path) -> Iterator[Service]:
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    try:
        for _ in range(500):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.02)
        else:
            raise SystemExit(f"{command[0]} did not start")
        yield Service(port, process.pid)
    finally:
        process.terminate()
        process.wait()


@contextmanager
def nginx(folder: Path, upstream: Service | None = None) -> Iterator[Service]:
    """One worker: the trivial server, or a proxy to it."""
    port = free_port()
    body = PROXY.format(port=port, upstream=upstream.port) if upstream else UPSTREAM.format(port=port)
    config = folder / f"{port}.conf"
    config.write_text(NGINX.format(dir=folder, port=port, body=body))
    with running(["nginx", "-e", "stderr", "-c", str(config)], port, folder) as service:
        yield service


@contextmanager
def redis(folder: Path) -> Iterator[Service]:
    port = free_port()
    with running(["redis-server", "--bind", "127.0.0.1", "--save", "", "--port", str(port)], port, folder) as service:
        yield service


@contextmanager
def node(folder: Path, flags: list[str]) -> Iterator[Service]:
    """The window is on, with a limit too high to refuse anything."""
    port = free_port()
    usual = ["wrap", f"--port={port}", f"--admin-key={ADMIN_KEY}", "--rate-limit=1000000000", "--log-level=warn"]
    with running([str(PAYGATE), *usual, *flags], port, folder) as service:
        yield service
