"""Polling for a condition."""

import time
from collections.abc import Callable

TIMEOUT_SECONDS = 90
POLL_SECONDS = 0.1


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(POLL_SECONDS)
