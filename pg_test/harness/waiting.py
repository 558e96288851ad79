"""Waiting on conditions, so that nothing depends on how fast the machine is."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PATIENCE_SECONDS = 30.0


def wait_until(
    condition: Callable[[], T | None],
    what: str = "a condition",
    timeout: float = PATIENCE_SECONDS,
) -> T:
    """Poll `condition` until it gives a true value, and return that value."""
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value
