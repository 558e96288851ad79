"""A short statement that comes again and again takes a shorter way, to the same decisions."""

import pytest
from psycopg.errors import DivisionByZero, InsufficientResources

from pg_test.harness import Background, hold_slot, scalar, wait_until
from pg_test.one_budget import FOREVER, RULE, SLOW_DRAIN, TAG, budget, counters, debt, govern

#: What it does depends on its parameters, so that one plan can be short, fail or block.
REPEATED = f"SELECT 1 / %s, pg_advisory_xact_lock_shared(%s) {TAG}"
FREE_LOCK, HELD_LOCK = 1, 2


def repeat(connection, times=300, divisor=1):
    for _ in range(times):
        connection.execute(REPEATED, [divisor, FREE_LOCK], prepare=True)


@pytest.fixture
def app(app):
    app.execute("SET plan_cache_mode = force_generic_plan")
    return app


def test_every_run_is_counted_charged_and_learned_from(cluster, app):
    govern(cluster, max_concurrency=1, burst_limit="1h", **SLOW_DRAIN)
    repeat(app, 3000)
    assert counters(cluster, "admitted", "running") == (3000, 0)
    app.close()
    wait_until(lambda: cluster.view("patterns", username="app", calls=3000))
    assert debt(cluster) == pytest.approx(cluster.budget("b")["used_ms"], rel=0.1, abs=3)


def test_a_full_bucket_and_a_taken_slot_refuse_it(cluster, app):
    govern(cluster, max_concurrency=1)
    with hold_slot(cluster, "/*job='other'*/"):
        repeat(app)
    with hold_slot(cluster, TAG), pytest.raises(InsufficientResources, match="max_concurrency"):
        repeat(app, 1)
    govern(cluster, burst_limit="50ms", **SLOW_DRAIN)
    with pytest.raises(InsufficientResources, match="server_share"):
        repeat(app, 100_000)


@pytest.mark.parametrize(
    ("condition", "change"),
    [
        ({"application_name": "x"}, "SELECT set_config('application_name', 'x', false)"),
        ({"tags": {"t": "x"}}, "SELECT set_config('traffic_control.tags', 't=x', false)"),
        ({"role": "pg_monitor"}, "SET ROLE pg_monitor"),
    ],
)
def test_a_change_of_the_session_holds_from_the_next_run(cluster, app, condition, change):
    cluster.sql("GRANT pg_monitor TO app")
    closed = budget("closed", max_concurrency=0)
    cluster.set_policy([budget(), closed], [RULE, {"budget": "closed", **condition}])
    repeat(app)
    app.execute(change)
    with pytest.raises(InsufficientResources):
        repeat(app, 1)


@pytest.mark.parametrize("rules", [[], [RULE]], ids=["no rules", "a roomy budget"])
def test_a_reload_holds_from_the_next_run(cluster, app, rules):
    cluster.set_policy([budget()], rules)
    repeat(app)
    govern(cluster, max_concurrency=0)
    with pytest.raises(InsufficientResources):
        repeat(app, 1)


def test_a_run_that_fails_or_blocks_holds_and_frees_its_slot(cluster, app):
    govern(cluster, max_concurrency=1, max_wait=FOREVER)
    cluster.sql("SELECT pg_advisory_lock(%s)", [HELD_LOCK])
    other = cluster.connect()
    repeat(app)
    with pytest.raises(DivisionByZero):
        repeat(app, 1, divisor=0)
    assert counters(cluster, "running") == (0,)

    repeat(app)
    blocked = Background(app, REPEATED, [1, HELD_LOCK])
    cluster.wait_for_budget("b", running=1)
    waiter = Background(other, f"SELECT 1 {TAG}")
    cluster.wait_for_budget("b", waiting=1)
    assert scalar(cluster.admin, "SELECT pg_terminate_backend(%s)", [blocked.pid])
    assert waiter.result() == [{"?column?": 1}]
