"""Fixtures for running the console."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

from pg_test.harness import SUPERUSER, Cluster

from .terminal import Terminal, environment


@pytest.fixture
def cluster(make_cluster: Callable[[], Cluster]) -> Cluster:
    """A server of its own, since `usage` would still show the load of earlier tests."""
    return make_cluster()


@pytest.fixture
def top() -> Iterator[Callable[..., Terminal]]:
    """Starts `top` on a server, in a terminal of 80 by 24, and waits for its first screen."""
    with ExitStack() as stack:

        def start(server: Cluster, user: str = SUPERUSER, **size: Any) -> Terminal:
            terminal = stack.enter_context(Terminal("top", env=environment(server, user), **size))
            terminal.wait_for("USAGE")
            return terminal

        yield start
