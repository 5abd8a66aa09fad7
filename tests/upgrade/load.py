"""The threads that keep operations going through every serving node."""

import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Self

from fleet import Fleet
from harness.wait import wait_until
from operations import Operations

WORKERS = 6
PAUSE_SECONDS = 0.02
MAX_SECONDS = 600
# A stage lasts until every node has done every kind of operation this often.
OPERATIONS_A_STAGE = 10


class Load:
    def __init__(self, fleet: Fleet, operations: Operations) -> None:
        self.fleet = fleet
        self.operations = operations
        # Each worker appends the node and the kind of each operation that it has finished.
        self._finished: list[list[tuple[str, str]]] = [[] for _ in range(WORKERS)]
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(WORKERS)

    def __enter__(self) -> Self:
        self._workers = [self._pool.submit(self._work, finished) for finished in self._finished]
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        self._stopping.set()
        self._pool.shutdown()
        if not error_type:
            self._raise_worker_error()

    def wait_until(self, what: str, condition: Callable[[], object]) -> None:
        """Fails at once if an operation does."""

        def holds_without_error() -> object:
            self._raise_worker_error()
            return condition()

        wait_until(what, holds_without_error)

    def wait_for_open_operations(self) -> None:
        """Returns when all that began before this call have ended."""
        marks = [len(finished) for finished in self._finished]
        self.wait_until("the open operations end", lambda: all(self._finished_since(marks)))

    def run_stage(self) -> None:
        marks = [len(finished) for finished in self._finished]
        wanted = [(node.name, operation.__name__) for node, operation in product(self.fleet.serving, self.operations.all())]

        def is_complete() -> bool:
            done = [entry for finished in self._finished_since(marks) for entry in finished]
            return all(done.count(entry) >= OPERATIONS_A_STAGE for entry in wanted)

        self.wait_until("every node has done every kind of operation", is_complete)

    def _finished_since(self, marks: list[int]) -> list[list[tuple[str, str]]]:
        return [finished[mark:] for finished, mark in zip(self._finished, marks, strict=True)]

    def _work(self, finished: list[tuple[str, str]]) -> None:
        deadline = time.monotonic() + MAX_SECONDS
        while not self._stopping.wait(PAUSE_SECONDS):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the upgrade took over {MAX_SECONDS} s")
            node = self.fleet.pick()
            operation = random.choice(self.operations.all())
            operation(node)
            finished.append((node.name, operation.__name__))

    def _raise_worker_error(self) -> None:
        for worker in self._workers:
            if worker.done():
                worker.result()
