"""A Redis server."""

import subprocess
from collections.abc import Sequence
from pathlib import Path

from harness.ports import LOOPBACK, free_port
from harness.process import Server


class Redis(Server):
    """Loads the `dump.rdb` in its folder if there is one, and saves only when told to."""

    def __init__(self, folder: Path, options: Sequence[str] = ()) -> None:
        port = free_port()
        command = ["redis-server", "--bind", LOOPBACK, "--port", str(port), "--save", "", *options]
        super().__init__(folder / f"redis-{port}.log", command, port)
        self.url = f"redis://{self.address}"

    def wait_until_ready(self) -> None:
        super().wait_until_ready()
        self.wait_until("Redis has loaded its data", lambda: self.cli("PING").strip() == "PONG")

    def cli(self, *arguments: str) -> str:
        return subprocess.check_output(["redis-cli", "-h", LOOPBACK, "-p", str(self.port), *arguments], text=True)
