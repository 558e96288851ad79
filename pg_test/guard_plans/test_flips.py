"""Each kind of flip is undone, with the same results."""

import re
from collections import Counter

import pytest

from pg_test.harness import Cluster, wait_until

from .callers import ROWS, SETTINGS, Caller, set_up
from .flips import FLIPS


@pytest.fixture(scope="module")
def callers():
    needed = {name: value for flip in FLIPS for name, value in flip.settings.items()}
    with Cluster(SETTINGS | needed) as cluster:
        yield set_up(cluster, FLIPS)
        assert cluster.status()["faults"] == 0


def choices(plan):
    """Which table is hashed may depend on the value, and a bitmap may become an index scan."""
    return sorted(re.findall(r"\w+_(?:idx|pkey)|\w+ (?:Join|Loop)|Seq Scan|Gather|JIT", plan))


@pytest.mark.parametrize("flip", FLIPS, ids=lambda flip: flip.name)
def test_the_usual_plan_comes_back(callers, flip):
    caller = callers[flip.name]
    cluster, usual = caller.cluster, caller.plan()
    if flip.settings.get("jit") and not cluster.scalar("SELECT pg_jit_available()"):
        pytest.skip("this Postgres has no JIT")
    results = [Counter(caller.call(n)) for n in range(10)]
    if flip.auto_analyzed:
        cluster.configure({"autovacuum": True})
    flip.cause(cluster, ROWS)
    wait_until(lambda: flip.has_happened(cluster), "autovacuum")

    caller.call_until_logged("brought back the usual plan of query {id}")
    row = caller.call_until("restored")
    assert row["usual_plan"] != row["regressed_plan"]
    assert row["regressed_ms"] > 2 * row["now_ms"]
    assert [Counter(caller.call(n)) for n in range(10)] == results
    if flip.name != "in_a_function":
        unguarded = Caller(cluster, flip, user="postgres", options="-c traffic_control.bypass=on")
        unguarded.connection.execute("SET ROLE app")
        assert choices(caller.plan()) == choices(usual) != choices(unguarded.plan())
