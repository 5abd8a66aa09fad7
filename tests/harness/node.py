"""A paygate node, and the binary that runs it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness.ports import free_port
from harness.process import Server

# A PAYGATE_ variable of the caller's would override the config file.
MINIMAL_ENVIRONMENT = {"PATH": os.environ["PATH"]}


def binary_from(variable: str = "GATE_BIN") -> Path:
    """The path is made absolute, since each process runs in a folder of its own."""
    path = Path(os.environ.get(variable, ""))
    if not path.is_file():
        raise SystemExit(f"{variable} must name a paygate binary, and is {os.environ.get(variable)!r}")
    return path.resolve()


def gate_environment(folder: Path) -> dict[str, str]:
    """This process's variables, less the gate's own, with GATE_BIN on PATH as `paygate`."""
    link = folder / "bin" / "paygate"
    link.parent.mkdir(exist_ok=True)
    link.unlink(missing_ok=True)
    link.symlink_to(binary_from())
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PAYGATE_")}
    return inherited | {"PATH": f"{link.parent}{os.pathsep}{os.environ['PATH']}"}


class Node(Server):
    """Adds `--port` to the command: a free port, unless one is given."""

    def __init__(self, log: Path, command: Sequence[str], environment: Mapping[str, str] | None = None, port: int = 0) -> None:
        port = port or free_port()
        super().__init__(log, [*command, f"--port={port}"], port, environment)

    def wait_until_ready(self) -> None:
        self.wait_for_ok(self.port, "/ready")

    def logged_errors(self) -> list[str]:
        return [line for line in self.log.read_text().splitlines() if "ERROR" in line or "panicked" in line]
