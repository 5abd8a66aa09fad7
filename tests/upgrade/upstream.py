"""The HTTP MCP server behind the nodes."""

import json
from pathlib import Path

from harness.client import Json
from harness.ports import free_port
from harness.process import Server
from settings import FIXTURE_SERVER


class Upstream(Server):
    def __init__(self, folder: Path) -> None:
        port = free_port()
        self.journal = folder / "http.jsonl"
        command = ["node", str(FIXTURE_SERVER), f"--http={port}", f"--journal={self.journal}"]
        super().__init__(folder / "upstream.log", command, port)

    def requests_with(self, text: str) -> list[Json]:
        """The requests so far that have this text in them."""
        # What follows the last newline may be only half written.
        lines = self.journal.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if text in line]
