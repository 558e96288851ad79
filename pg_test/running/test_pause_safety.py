"""A pause holds up nothing but its own statement.

Each statement here would stand still for hours, so whatever ends shows that it was not waited for.
"""

import contextlib
import os
import signal

import psycopg
import pytest

from pg_test.harness import SUPERUSER, Background, scalar, wait_until
from pg_test.metrics import SAMPLER
from pg_test.one_budget import RULE, TAG, counters, govern
from pg_test.running.endless import (
    ENDLESS,
    LOOP,
    STANDSTILL,
    activity,
    cancel,
    paused,
    prepare,
)

WORK = "FOR n IN 1..50000000 LOOP END LOOP"
#: A statement gets 40 ms of CPU in which to take its locks before it stands still.
SOON = {"burst_limit": "160ms", **STANDSTILL}


@pytest.fixture
def app(cluster, app):
    prepare(app)
    govern(cluster, **SOON)
    return app


@pytest.mark.parametrize("kind", ["loop", "planning", "parallel query"])
def test_a_cancel_a_timeout_and_a_termination_are_served(cluster, app, kind):
    def stand_still():
        cluster.sql("SELECT traffic_control.reset()")
        # It would be estimated at minutes, and a statement does not pause within its estimate.
        cluster.set_policy([], [])
        statement = Background(app, f"{ENDLESS[kind]} {TAG}")
        activity(cluster, statement)
        govern(cluster, **STANDSTILL)
        activity(cluster, statement, state="paused")
        return statement

    cancel(cluster, stand_still())
    # On a busy machine, the shorter timeout may come before the pause.
    for timeout in ("1s", "10s"):
        app.execute(f"SET statement_timeout = '{timeout}'")
        with contextlib.suppress(psycopg.errors.QueryCanceled):
            assert "statement timeout" in str(stand_still().error())
            break
    else:
        pytest.fail("it never paused")
    app.execute("RESET statement_timeout")
    statement = stand_still()
    cluster.sql("SELECT pg_terminate_backend(%s)", [statement.pid])
    assert statement.error().sqlstate == "57P01"
    cluster.wait_for_budget("b", running=0)


@pytest.mark.parametrize(
    ("hold", "want"),
    [
        ("UPDATE one SET n = 2", "UPDATE one SET n = 3"),
        ("PERFORM FROM one", "ALTER TABLE one ADD m int"),
        ("PERFORM pg_advisory_xact_lock(1)", "SELECT pg_advisory_lock(1)"),
        ("PERFORM FROM one", "CREATE INDEX CONCURRENTLY ON numbers (n)"),
    ],
    ids=["row", "table", "advisory", "snapshot"],
)
def test_it_runs_on_while_another_waits_for_it_and_is_still_charged(cluster, app, hold, want):
    holder = paused(cluster, app, f"DO $$ BEGIN {hold}; {WORK}; END $$")
    before = cluster.budget("b")["used_ms"]
    Background(cluster.connect(), want).result()
    holder.result()
    assert cluster.budget("b")["used_ms"] > before + 10


def test_it_pauses_again_when_the_other_stops_waiting(cluster, app):
    holder = paused(cluster, app, "DO $$ BEGIN UPDATE one SET n = 2; LOOP END LOOP; END $$")
    waiter = Background(cluster.connect(), "UPDATE one SET n = 3")
    activity(cluster, holder, state="running")
    cancel(cluster, waiter)
    activity(cluster, holder, state="paused")
    cancel(cluster, holder)


def test_its_parallel_workers_run_on_too(cluster, app):
    app.execute("BEGIN; UPDATE one SET n = 2")
    holder = paused(
        cluster, app, "DO $$ BEGIN PERFORM max(md5(repeat(n::text, 3000))) FROM numbers; END $$"
    )
    waiter = Background(cluster.connect(), "UPDATE one SET n = 3")
    holder.result()
    app.execute("COMMIT")
    waiter.result()


def test_a_leader_runs_on_for_a_lock_that_only_its_workers_hold(cluster, app):
    """They cannot end until it has read their rows."""
    app.execute("""
        CREATE FUNCTION wide(n int) RETURNS text STABLE PARALLEL SAFE LANGUAGE plpgsql
            AS $$ BEGIN PERFORM FROM one; RETURN repeat(md5(n::text), 50); END $$;
        SET parallel_leader_participation = off;
        SET parallel_tuple_cost = 0
    """)
    scan = "DO $$ BEGIN PERFORM wide(n) FROM numbers; END $$"
    leader = paused(cluster, app, scan)
    holders = cluster.sql("SELECT pid FROM pg_locks WHERE relation = 'one'::regclass")
    assert holders
    assert {"pid": leader.pid} not in holders
    Background(cluster.connect(), "BEGIN; LOCK one; COMMIT").result()
    cluster.set_policy([], [])
    leader.result()


def test_it_lets_go_of_a_buffer_that_a_vacuum_waits_for(cluster, app):
    app.execute("CREATE TABLE pinned AS SELECT generate_series(1, 200) AS n")
    app.execute("DELETE FROM pinned WHERE n = 1")
    scan = "DO $$ BEGIN PERFORM max(slow(n)) FROM pinned; END $$"
    reader = paused(cluster, app, scan)
    Background(cluster.connect(), "VACUUM FREEZE pinned").result()
    assert cluster.scalar("SELECT reltuples FROM pg_class WHERE relname = 'pinned'") == 199
    cluster.set_policy([], [])
    reader.result()


def test_a_deadlock_is_found_as_on_stock(cluster, app):
    other = cluster.connect()
    other.execute("BEGIN; SELECT pg_advisory_xact_lock(2)")
    lock = "PERFORM pg_advisory_xact_lock"
    both = f"DO $$ BEGIN {lock}(1); {WORK}; {lock}(2); END $$"
    first = paused(cluster, app, both)
    second = Background(other, "SELECT pg_advisory_xact_lock(1)")
    states = sorted(error.sqlstate for error in (second.join(), first.join()) if error)
    assert states == ["40P01"]


def test_a_checkpoint_a_barrier_and_drop_database_go_through(cluster, app):
    cluster.sql("CREATE DATABASE doomed")
    inside = paused(cluster, cluster.connect(dbname="doomed"))
    cluster.sql("SELECT traffic_control.reset()")
    outside = paused(cluster, app, "DO $$ BEGIN UPDATE one SET n = 2; LOOP END LOOP; END $$")
    cluster.sql("CHECKPOINT")
    cluster.sql("DROP DATABASE doomed WITH (FORCE)")
    assert inside.error().sqlstate == "57P01"
    activity(cluster, outside, state="paused")
    cancel(cluster, outside)


def test_a_commit_and_its_triggers_never_pause(cluster, app):
    app.execute(f"""
        CREATE FUNCTION burn() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN {WORK}; RETURN NEW; END $$;
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON one INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION burn()
    """)
    app.execute(f"INSERT INTO one VALUES (2) {TAG}")
    assert counters(cluster, "paused") == (0,)
    assert cluster.budget("b")["used_ms"] > 10


def test_a_shutdown_and_a_crash_end_it(make_cluster):
    cluster = make_cluster()
    govern(cluster, **STANDSTILL)
    statement = paused(cluster, cluster.connect())
    cluster.restart("fast")
    assert statement.error().sqlstate == "57P01"
    statement = paused(cluster, cluster.connect())
    cluster.restart("immediate")
    assert isinstance(statement.error(), psycopg.OperationalError)
    assert counters(cluster, "running") == (0,)


def test_nothing_stays_paused_without_the_sampler(cluster, app):
    statement = paused(cluster, app)
    sampler = cluster.scalar("SELECT pid FROM pg_stat_activity WHERE backend_type = %s", [SAMPLER])
    os.kill(sampler, signal.SIGSTOP)
    try:
        activity(cluster, statement, state="running")
    finally:
        os.kill(sampler, signal.SIGTERM)
        os.kill(sampler, signal.SIGCONT)
    activity(cluster, statement, state="paused")
    cancel(cluster, statement)


@pytest.mark.parametrize("conflict", ["LOCK numbers; DROP TABLE numbers", "DELETE FROM numbers"])
def test_a_standbys_replay_does_not_wait_for_it(make_cluster, conflict):
    primary = make_cluster({"max_standby_streaming_delay": -1})
    owner = prepare(primary.connect())
    standby = primary.standby()
    primary.wait_for_replay(standby)
    govern(standby, **SOON)
    reader = paused(standby, standby.connect(), f"DO $$ BEGIN PERFORM FROM numbers; {WORK}; END $$")
    owner.execute(conflict)
    owner.execute("VACUUM (TRUNCATE off)")
    owner.execute("INSERT INTO one VALUES (2)")
    primary.wait_for_replay(standby)
    reader.result()
    wait_until(lambda: scalar(standby.admin, "SELECT count(*) FROM one") == 2)


def test_nor_does_the_replay_of_drop_tablespace(make_cluster):
    primary = make_cluster({"max_standby_streaming_delay": -1, "allow_in_place_tablespaces": True})
    standby = primary.standby()
    primary.sql("CREATE TABLESPACE scratch LOCATION ''")
    primary.wait_for_replay(standby)
    reader = standby.connect_superuser(options="-c temp_tablespaces=scratch -c work_mem=64kB")
    reader.execute("BEGIN; DECLARE c SCROLL CURSOR FOR SELECT * FROM generate_series(1, 20000)")
    reader.execute("FETCH c")
    govern(standby, {**RULE, "username": SUPERUSER}, **STANDSTILL)
    statement = paused(standby, reader)
    primary.sql("DROP TABLESPACE scratch")
    activity(standby, statement, state="running")
    cancel(standby, statement)
    reader.close()
    primary.wait_for_replay(standby)


def test_a_standbys_recovery_conflict_is_served(make_cluster):
    primary = make_cluster({"max_standby_streaming_delay": 0})
    owner = prepare(primary.connect())
    standby = primary.standby()
    primary.wait_for_replay(standby)
    govern(standby, **SOON)
    reader = paused(
        standby, standby.connect(), LOOP.replace("BEGIN", "BEGIN PERFORM FROM numbers;")
    )
    owner.execute("DROP TABLE numbers")
    assert reader.error().sqlstate == "40001"
