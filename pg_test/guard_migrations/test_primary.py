"""DDL that keeps queries waiting, and cannot step aside, is stopped."""

import psycopg
import pytest

from pg_test.guard_locks.scenes import hold, pass_by, queue_up, steps_aside
from pg_test.guard_migrations.scenes import (
    BUILD,
    SCHEMA,
    TIMEOUT_MS,
    WRITE,
    actions,
    asleep,
    guard,
    outlast,
)
from pg_test.harness import SUPERUSER, Background, notices, scalar, wait_until
from pg_test.protect.locks import holding, last_words

ADD = "ALTER TABLE t ADD added int"
CLOSED = ("25P03", "Traffic Control: the migrations guard closed this connection")


@pytest.fixture(autouse=True)
def _guarded(cluster, app):
    app.execute(SCHEMA)
    guard(cluster)


@pytest.mark.parametrize(
    ("ddl", "safe_form"),
    [
        (BUILD, "CREATE INDEX CONCURRENTLY"),
        ("ALTER TABLE t ALTER n TYPE bigint USING slow(id)", "column of the new type"),
        ("ALTER TABLE t ADD CHECK (slow(id) > 0)", "NOT VALID"),
        (f"{ADD}; UPDATE u SET n = slow(id)", "Commit right after the DDL"),
    ],
)
def test_running_ddl_is_stopped_and_told_the_safe_form(cluster, app, ddl, safe_form):
    migration, query = asleep(cluster, ddl, app), queue_up(cluster, WRITE)
    error = migration.error()
    query.result()
    assert error.sqlstate == "55P03"
    assert (
        error.diag.message_primary == "Traffic Control: the migrations guard stopped this statement"
    )
    assert f"kept process {query.pid} waiting" in error.diag.message_detail
    assert safe_form in error.diag.message_hint
    [event] = actions(cluster, outcome="cancelled", pid=migration.pid)
    assert event["value"] >= event["threshold"] == TIMEOUT_MS
    assert scalar(app, "SELECT count(*) FROM t") == 1


@pytest.mark.parametrize(
    "ddl",
    [
        f"ALTER TABLE u ADD added int; {ADD}",
        f"SET LOCAL lock_timeout = '1min'; {ADD}",
        "VACUUM FULL t",
    ],
)
def test_ddl_that_cannot_step_aside_is_stopped_and_told_its_blocker(cluster, app, ddl):
    holder = hold(cluster)
    migration = queue_up(cluster, ddl, app)
    Background(cluster.connect(), "TABLE t").result()
    error = migration.error()
    assert error.sqlstate == "55P03"
    assert f"itself blocked by process {holder.info.backend_pid}." in error.diag.message_detail


def test_one_that_waits_for_a_lock_while_it_is_parsed_is_stopped(cluster, app):
    holder = hold(cluster, "u", "ACCESS EXCLUSIVE")
    holder.execute("SET traffic_control.migration_timeout = 0")
    migration = queue_up(cluster, f"{ADD}; TABLE u", app)
    Background(cluster.connect(), "TABLE t").result()
    assert migration.error().sqlstate == "55P03"


def test_ddl_that_can_step_aside_does_even_before_its_try_is_over(cluster, app):
    guard(cluster, "migrations")
    budget = {"name": "b", "mode": "enforce", "max_blocking": "1min"}
    cluster.set_policy([budget], [{"budget": "b", "application_name": "deploy"}])
    holder = hold(cluster)
    migration = queue_up(cluster, ADD, cluster.connect(application_name="deploy"))
    pass_by(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    assert (len(steps_aside(cluster)), actions(cluster)) == (1, [])


def test_an_idle_migration_is_closed(cluster):
    idler = holding(cluster, ADD)
    Background(cluster.connect(), "TABLE t").result()
    assert last_words(idler) == CLOSED


def test_one_of_many_quick_statements_is_stopped(cluster):
    """On a busy machine the client may look idle, and be closed instead."""
    worker = holding(cluster, ADD)
    query = queue_up(cluster, "TABLE t")
    with pytest.raises(psycopg.Error) as raised:
        wait_until(lambda: not worker.execute("UPDATE u SET n = 1"))
    query.result()
    assert raised.value.sqlstate in ("55P03", "25P03")


@pytest.mark.parametrize(
    "work",
    [
        "SAVEPOINT s; SELECT pg_sleep(60)",
        """DO $$ BEGIN LOOP
            BEGIN PERFORM pg_sleep(60); EXCEPTION WHEN query_canceled THEN END;
        END LOOP; END $$""",
    ],
)
def test_one_that_keeps_its_locks_after_the_stop_is_closed(cluster, work):
    migration = asleep(cluster, work, holding(cluster, ADD))
    Background(cluster.connect(), "TABLE t").result()
    migration.error()
    assert len(actions(cluster, outcome="cancelled")) == 2
    wait_until(
        lambda: not cluster.sql("SELECT 1 FROM pg_stat_activity WHERE pid = %s", [migration.pid])
    )


def test_queries_that_time_out_and_try_again_count(cluster, app):
    migration = asleep(cluster, BUILD, app)
    retry = f"""DO $$ BEGIN LOOP
        BEGIN {WRITE}; RETURN; EXCEPTION WHEN lock_not_available THEN END;
    END LOOP; END $$"""
    Background(cluster.connect(options="-c lock_timeout=150"), retry).result()
    assert migration.error().sqlstate == "55P03"


def test_those_that_are_spared(cluster, app):
    cluster.set_policy(rules=[{"application_name": "vip", "exempt": True}])
    running, idle = [], []

    def case(ddl, wanted, table=None, is_idle=False, **parameters):
        table = table or f"t{len(running)}_{len(idle)}"
        app.execute(f"CREATE TABLE IF NOT EXISTS {table} AS SELECT 1 AS id")
        if is_idle:
            idle.append(holding(cluster, ddl.format(table), **parameters))
        else:
            running.append(asleep(cluster, ddl.format(table), cluster.connect(**parameters)))
        if wanted:
            queue_up(cluster, wanted.format(table))

    build, lock = "CREATE INDEX ON {} (slow(id))", "LOCK {}; SELECT pg_sleep(60)"
    case(build, None)
    case(build, "ALTER TABLE {} ADD c int")
    case(lock, "LOCK {} IN ACCESS SHARE MODE; SELECT")
    case(lock, "TABLE {}", table="schema_migrations")
    case("DELETE FROM {}; SELECT pg_sleep(60)", "DELETE FROM {}")
    case(f"SET LOCAL traffic_control.migration_timeout = 0; {lock}", "TABLE {}")
    case(lock, "TABLE {}", options="-c traffic_control.migration_timeout=1min")
    case(lock, "TABLE {}", application_name="vip")
    case(lock, "TABLE {}", user=SUPERUSER, options="-c traffic_control.bypass=on")
    case("SET idle_in_transaction_session_timeout = 0; LOCK {}", "TABLE {}", is_idle=True)
    outlast(cluster)
    assert [it.done() for it in running] == [False] * len(running)
    idle[0].execute("COMMIT")
    assert len(actions(cluster)) == 2


def test_queued_ddl_is_spared_while_stopping_it_would_not_help(cluster):
    planned = cluster.connect(options="-c traffic_control.migration_timeout=0")
    asleep(cluster, "LOCK t; SELECT pg_sleep(60)", planned)
    queued = queue_up(cluster, f"SET LOCAL lock_timeout = '1min'; {ADD}")
    queue_up(cluster, "TABLE t")
    outlast(cluster)
    assert not queued.done()


def test_a_commit_is_never_stopped(cluster, app):
    app.execute(
        "CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';"
        "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON t INITIALLY DEFERRED"
        " FOR EACH ROW EXECUTE FUNCTION at_commit()"
    )
    gate = holding(cluster, "SELECT pg_advisory_xact_lock(1)")
    commit = queue_up(cluster, "COMMIT", holding(cluster, f"{ADD}; INSERT INTO t VALUES (2)"))
    query = queue_up(cluster, "TABLE t")
    outlast(cluster)
    gate.close()
    commit.result()
    assert len(query.result()) == 2


def test_under_on_it_only_says_what_it_would_have_done(cluster, app):
    guard(cluster, "on")
    received, mark = notices(app), cluster.log_mark()
    app.execute(f"BEGIN; {ADD}")
    query = queue_up(cluster, "TABLE t")
    [event] = wait_until(lambda: actions(cluster))
    app.execute("COMMIT")
    query.result()
    assert (event["outcome"], received) == ("warned", [])
    assert "the migrations guard would have" in cluster.log_since(mark)


def test_a_bad_timeout_is_refused(app):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="migration_timeout"):
        app.execute("SET traffic_control.migration_timeout = -1")


def test_a_stop_is_an_incident_without_literals(cluster):
    deploy = cluster.connect(application_name="deploy")
    migration = asleep(cluster, f"{BUILD} WHERE id <> 4242", deploy)
    Background(cluster.connect(), WRITE).result()
    [incident] = wait_until(lambda: cluster.view("incidents", pid=migration.pid))
    assert incident["kind"] == "migrations"
    assert incident["rule"] == {"username": "app", "application_name": "deploy"}
    assert incident["query"].startswith("CREATE INDEX")
    assert "4242" not in incident["query"]
    assert incident["action"].startswith("The migrations guard stopped")
    assert "CONCURRENTLY" in incident["advice"]
