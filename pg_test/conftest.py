"""Fixtures: `cluster` is shared and reset between tests, and `make_cluster` makes private ones.

A test fails if a server process crashed during it, and a failure shows the server's log.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

from pg_test.harness import Cluster, Connection, scratch

# SIGKILL is left out: tests send it on purpose.
_CRASH = re.compile(r"was terminated by signal (?!9\b).*|PANIC:.*")


def _check_log(cluster: Cluster, mark: int = 0) -> None:
    if not cluster.log_file.exists():
        return
    log = cluster.log_since(mark)
    # pytest shows what is printed only when the test has failed.
    print(f"server log, port {cluster.port}:\n{log[-4000:]}")
    if crash := _CRASH.search(log):
        pytest.fail(f"a server process crashed: {crash.group()}")


@pytest.fixture(scope="session")
def _reusable() -> Iterator[list[Cluster]]:
    """Holds the shared cluster between tests, unless the last test left it broken."""
    clusters: list[Cluster] = []
    yield clusters
    for cluster in clusters:
        cluster.close()


@pytest.fixture
def cluster(_reusable: list[Cluster]) -> Iterator[Cluster]:
    """A server with the extension and no policy. Tests that restart it use `make_cluster`."""
    shared = _reusable.pop() if _reusable else Cluster({"max_prepared_transactions": 10})
    mark = shared.log_mark()
    yield shared
    with ExitStack() as on_failure:
        on_failure.callback(shared.close)
        _check_log(shared, mark)
        shared.reset()
        # A follower and its copy of the policy outlast a reset.
        if shared.scalar("SELECT to_regclass('traffic_control.published_versions')"):
            return
        on_failure.pop_all()
    _reusable.append(shared)


@pytest.fixture
def app(cluster: Cluster) -> Connection:
    """An ordinary user's connection to `cluster`."""
    return cluster.connect()


@pytest.fixture
def make_cluster() -> Iterator[Callable[..., Cluster]]:
    """Takes the arguments of `Cluster`, and closes what it made after the test."""
    with ExitStack() as stack:

        def make(*arguments: Any, **options: Any) -> Cluster:
            private = stack.enter_context(Cluster(*arguments, **options))
            stack.callback(_check_log, private)
            return private

        yield make


def pytest_unconfigure() -> None:
    # Parallel pytest workers can exit without running `atexit`.
    scratch.clean_up()
