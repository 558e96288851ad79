"""A short statement that comes again and again takes a shorter way, to the same decisions."""

import itertools

import pytest
from psycopg import ClientCursor
from psycopg.errors import DivisionByZero, InsufficientResources

from pg_test.harness import Background, hold_slot, notices, scalar, wait_until
from pg_test.metrics import wait_for_value
from pg_test.one_budget import (
    FOREVER,
    RULE,
    SLOW_DRAIN,
    TAG,
    budget,
    counters,
    debt,
    govern,
    kernel_cpu_ms,
)

#: What it does depends on its parameters, so that one plan can be short, fail or block.
QUERY = "SELECT 1 / (%s * one), pg_advisory_xact_lock_shared(%s) IS NULL FROM one"
KINDS = {
    "select": QUERY,
    "select with literals": QUERY,
    "insert": f"INSERT INTO sink {QUERY}",
    "insert with literals": f"INSERT INTO sink {QUERY}",
    "insert returning": f"INSERT INTO sink {QUERY} RETURNING 1",
    "select that writes": f"WITH done AS (INSERT INTO sink {QUERY}) SELECT 1",
}
HELD_LOCK = 1
FREE_LOCKS = itertools.cycle(range(100, 1000))


@pytest.fixture
def app(app):
    app.execute("CREATE TABLE sink (n int, b bool); CREATE TABLE one AS SELECT 1 AS one")
    app.execute("SET plan_cache_mode = force_generic_plan")
    return app


class Repeated:
    def __init__(self, connection, kind):
        self.query = KINDS[kind]
        self.has_literals = "literals" in kind
        self.cursor = ClientCursor(connection) if self.has_literals else connection.cursor()

    def __call__(self, times=300, *, divisor=1, tag=TAG):
        for _ in range(times):
            parameters = [divisor, next(FREE_LOCKS)]
            self.cursor.execute(f"{self.query} {tag}", parameters, prepare=not self.has_literals)


@pytest.fixture(params=KINDS)
def repeat(app, request):
    return Repeated(app, request.param)


def test_every_run_is_counted_charged_and_learned_from(cluster, app, repeat):
    govern(cluster, max_concurrency=1, burst_limit="1h", **SLOW_DRAIN)
    repeat(1500)
    assert counters(cluster, "admitted", "running") == (1500, 0)
    app.close()
    wait_until(lambda: cluster.view("patterns", username="app", calls=1500))
    assert debt(cluster) == pytest.approx(cluster.budget("b")["used_ms"], rel=0.1, abs=3)


def test_a_full_bucket_and_a_taken_slot_refuse_it(cluster, repeat):
    govern(cluster, max_concurrency=1)
    with hold_slot(cluster, "/*job='other'*/"):
        repeat()
    with hold_slot(cluster, TAG), pytest.raises(InsufficientResources, match="max_concurrency"):
        repeat(1)
    govern(cluster, burst_limit="50ms", **SLOW_DRAIN)
    with pytest.raises(InsufficientResources, match="server_share"):
        repeat(100_000)


@pytest.mark.parametrize(
    ("condition", "change"),
    [
        ({"application_name": "x"}, "SELECT set_config('application_name', 'x', false)"),
        ({"tags": {"t": "x"}}, "SELECT set_config('traffic_control.tags', 't=x', false)"),
        ({"role": "pg_monitor"}, "SET ROLE pg_monitor"),
    ],
)
def test_a_change_of_the_session_holds_from_the_next_run(cluster, app, repeat, condition, change):
    cluster.sql("GRANT pg_monitor TO app; GRANT ALL ON one, sink TO pg_monitor")
    closed = budget("closed", max_concurrency=0)
    cluster.set_policy([budget(), closed], [RULE, {"budget": "closed", **condition}])
    repeat()
    app.execute(change)
    with pytest.raises(InsufficientResources):
        repeat(1)


@pytest.mark.parametrize("rules", [[], [RULE]], ids=["no rules", "a roomy budget"])
def test_a_reload_holds_from_the_next_run(cluster, repeat, rules):
    cluster.set_policy([budget()], rules)
    repeat()
    govern(cluster, max_concurrency=0)
    with pytest.raises(InsufficientResources):
        repeat(1)


def test_a_run_that_fails_or_blocks_holds_and_frees_its_slot(cluster, app, repeat):
    govern(cluster, max_concurrency=1, max_wait=FOREVER)
    cluster.sql("SELECT pg_advisory_lock(%s)", [HELD_LOCK])
    other = cluster.connect()
    repeat()
    with pytest.raises(DivisionByZero):
        repeat(1, divisor=0)
    assert counters(cluster, "running") == (0,)

    repeat()
    blocked = Background(app, f"{repeat.query} {TAG}", [1, HELD_LOCK])
    cluster.wait_for_budget("b", running=1)
    waiter = Background(other, f"SELECT 1 {TAG}")
    cluster.wait_for_budget("b", waiting=1)
    assert scalar(cluster.admin, "SELECT pg_terminate_backend(%s)", [blocked.pid])
    assert waiter.result() == [{"?column?": 1}]


def test_another_comment_holds_from_the_next_run(cluster, repeat):
    closed = budget("closed", max_concurrency=0)
    cluster.set_policy([budget(), closed], [RULE, {"budget": "closed", "tags": {"job": "c"}}])
    for tag in ("/*job='c'*/", f"{TAG} /*job='c'*/"):
        repeat()
        with pytest.raises(InsufficientResources):
            repeat(1, tag=tag)
    repeat(tag="")
    assert counters(cluster, "admitted") == (600,)


def test_a_warning_threshold_and_a_metric_hold_from_the_next_run(cluster, app, repeat):
    custom = [{"name": "level", "query": "SELECT one FROM public.level"}]
    cluster.sql("CREATE TABLE level AS SELECT 1 AS one; GRANT SELECT ON level TO pg_monitor")
    limits = budget(max_concurrency=4, warning_threshold=50, thresholds={"level": 10})
    cluster.set_policy([limits], [RULE], custom_metrics=custom, sample_interval="10ms")
    wait_for_value(cluster, "level", lambda level: level == 1)
    heard = notices(app)
    repeat()
    assert heard == []
    with hold_slot(cluster, TAG):
        repeat(100)
    assert len(heard) == 100

    repeat()
    cluster.sql("UPDATE level SET one = 11")
    wait_for_value(cluster, "level", lambda level: level == 11)
    with pytest.raises(InsufficientResources, match="level"):
        repeat(1)


@pytest.mark.parametrize("deferral", ["", "INITIALLY DEFERRED"])
def test_a_trigger_that_turns_costly_is_charged(cluster, app, deferral):
    app.execute(f"""
        CREATE FUNCTION burn() RETURNS trigger LANGUAGE plpgsql AS $$ DECLARE n int;
            BEGIN FOR i IN 1..8000000 LOOP n := i + 1; END LOOP; RETURN NEW; END $$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON sink {deferral}
            FOR EACH ROW WHEN (NEW.n < 0) EXECUTE FUNCTION burn()
    """)
    govern(cluster)
    repeat = Repeated(app, "insert")
    before = kernel_cpu_ms(app.info.backend_pid)
    repeat()
    repeat(1, divisor=-1)
    spent = kernel_cpu_ms(app.info.backend_pid) - before
    assert spent >= 60
    assert cluster.budget("b")["used_ms"] == pytest.approx(spent, rel=0.2, abs=25)
