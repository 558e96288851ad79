"""A server under `protect = all`, and shops that learn on it while earlier tests run."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack

import pytest

from pg_test.conftest import _check_log
from pg_test.harness import Cluster

from .shop import Shop

_LEARNING_AT_ONCE = 3


@pytest.fixture(scope="package")
def _protected() -> Iterator[Cluster]:
    with Cluster({"traffic_control.protect": "all", "max_connections": 200}) as cluster:
        yield cluster


@pytest.fixture
def server(_protected: Cluster) -> Iterator[Cluster]:
    """A test may change its policy, but must leave the guard watching."""
    mark, settings = _protected.log_mark(), dict(_protected.settings)
    yield _protected
    _check_log(_protected, mark)
    if _protected.settings != settings:
        _protected.settings = {}
        _protected.configure(settings)
    assert _protected.status()["faults"] == 0


@pytest.fixture(scope="package")
def _learning(_protected: Cluster) -> Iterator[deque[Shop]]:
    shops: deque[Shop] = deque()
    yield shops
    with ExitStack() as unused:
        for shop in shops:
            unused.push(shop)


@pytest.fixture
def shop(server: Cluster, _learning: deque[Shop]) -> Iterator[Shop]:
    """An application with a pool of 10, whose ordinary traffic the guard has seen."""
    while len(_learning) < _LEARNING_AT_ONCE:
        _learning.append(Shop(server))
    with _learning.popleft() as learned:
        learned.learn()
        yield learned
