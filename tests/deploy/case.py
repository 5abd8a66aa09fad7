"""What the checks share."""

import subprocess
import tempfile
import unittest
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from harness import ROOT
from harness.client import Client, Json


class Case(unittest.TestCase):
    maxDiff = None

    @cached_property
    def folder(self) -> Path:
        return Path(self.enterContext(tempfile.TemporaryDirectory()))

    def succeeds(self, *command: str | Path, environment: Mapping[str, str] | None = None) -> str:
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300, check=False)
        self.assertEqual(done.returncode, 0, f"{command[0]} failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def assert_no_warnings(self, log: Path) -> None:
        """An unknown field or variable, or a Redis that could lose data, is only a warning."""
        self.assertIn("Listening", log.read_text())
        self.assertEqual([line for line in log.read_text().splitlines() if "WARN" in line or "ERROR" in line], [])


@dataclass(frozen=True)
class Customer:
    port: int
    key: str

    @classmethod
    def new(cls, port: int, admin_key: str, credits: int) -> "Customer":
        return cls(port, Client(port).with_admin_key(admin_key).post("/keys", name="customer", credits=credits)["key"])

    @property
    def client(self) -> Client:
        return Client(self.port).with_key(self.key)

    def call(self, tool: str, **arguments: object) -> Json:
        return self.client.rpc("tools/call", name=tool, arguments=arguments)

    def echo(self, text: str) -> str:
        """The text that came back, or else the whole reply."""
        reply = self.call("echo", text=text)
        return str(reply["result"]["content"][0]["text"] if "result" in reply else reply)

    def credits(self) -> int:
        return int(self.client.get("/balance")["credits"])
