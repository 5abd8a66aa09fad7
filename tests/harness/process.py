"""Starting and stopping child processes."""

import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

from harness.client import Client
from harness.ports import LOOPBACK, is_listening
from harness.wait import TIMEOUT_SECONDS, wait_until

LOG_TAIL_CHARACTERS = 3000


def interrupt_on_termination() -> None:
    """Has SIGTERM and SIGHUP act as Ctrl-C does, so that each `with` block stops its process."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)


class Process:
    """Runs in the folder of its log, until the `with` block ends."""

    def __init__(self, log: Path, command: Sequence[str], environment: Mapping[str, str] | None = None) -> None:
        self.log = log
        self.name = log.stem
        self.command = command
        self.environment = environment

    def __enter__(self) -> Self:
        self.start()
        try:
            self.wait_until_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        self.stop()
        # The log is often in a temporary folder, which is gone by the time that a traceback is read.
        if isinstance(error, Exception) and (tail := self.log_tail()):
            error.add_note(f"\nThe end of {self.log.name}:\n{tail}")

    def start(self) -> None:
        with self.log.open("ab") as output:
            # It has a process group of its own, so that Ctrl-C cannot stop Redis before the nodes have settled.
            self.child = subprocess.Popen(
                self.command,
                cwd=self.log.parent,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0,
            )

    def wait_until_ready(self) -> None:
        """A plain process is ready once it has started."""

    def wait_until(self, what: str, condition: Callable[[], object]) -> None:
        """Fails at once, with the end of the log, if the process exits first."""

        def holds_while_running() -> object:
            if self.child.poll() is not None:
                raise ChildProcessError(f"{self.name} exited before {what}:\n{self.log_tail()}")
            return condition()

        wait_until(what, holds_while_running)

    def wait_for_ok(self, port: int, path: str) -> None:
        self.wait_until(f"{self.name} answers {path}", lambda: Client(port).status(path) == 200)

    def log_tail(self) -> str:
        return self.log.read_text(errors="replace")[-LOG_TAIL_CHARACTERS:]

    def stop(self) -> int:
        self.child.terminate()
        return self.wait()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def wait(self) -> int:
        """Returns the exit status. A process that does not exit in time is killed."""
        try:
            return self.child.wait(TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()
            return self.child.returncode


class Server(Process):
    """A process that is ready once it listens on its port."""

    def __init__(self, log: Path, command: Sequence[str], port: int, environment: Mapping[str, str] | None = None) -> None:
        super().__init__(log, command, environment)
        self.port = port
        self.address = f"{LOOPBACK}:{port}"
        self.url = f"http://{self.address}"
        self.client = Client(port)

    def wait_until_ready(self) -> None:
        self.wait_until(f"{self.name} listens", lambda: is_listening(self.port))
