"""A migration that succeeds on stock Postgres succeeds under the guard, which says what it does."""

import pytest

from pg_test.guard_locks.scenes import (
    ALTER,
    awaited,
    declined,
    hold,
    pass_by,
    protect,
    queue_up,
    steps_aside,
)
from pg_test.harness import Background, notices, wait_until


@pytest.fixture(autouse=True)
def _tables(cluster, app):
    for table in ("t", "u", "schema_migrations"):
        app.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, n int)")
        app.execute(f"INSERT INTO {table} VALUES (1)")
    protect(cluster)


@pytest.mark.parametrize(
    ("earlier", "request_"),
    [
        ("UPDATE t SET n = 1", "UPDATE t SET n = 2"),
        ("DELETE FROM u", "SELECT FROM t; UPDATE u SET n = 2"),
        ("SELECT FROM u FOR UPDATE", "SELECT FROM t; UPDATE u SET n = 2"),
        ("ALTER TABLE u ADD added int", "SELECT FROM t JOIN u USING (id)"),
        ("CREATE INDEX ON u (n)", "SELECT FROM t; INSERT INTO u VALUES (2)"),
    ],
)
def test_it_stays_if_a_query_that_passed_could_deadlock_with_it(cluster, app, earlier, request_):
    holder, mark, received = hold(cluster), cluster.log_mark(), notices(app)
    app.execute(f"BEGIN; {earlier}")
    migration = queue_up(cluster, f"{ALTER}; COMMIT", app)
    request = queue_up(cluster, request_)
    declined(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    request.result()
    assert (steps_aside(cluster), received) == ([], [])
    assert "does not step aside, since its transaction holds locks on" in cluster.log_since(mark)


@pytest.mark.parametrize(
    ("earlier", "other"),
    [
        ("SELECT pg_advisory_xact_lock(1)", "SELECT pg_advisory_xact_lock(1)"),
        ("LOCK schema_migrations", "LOCK schema_migrations; SELECT"),
        ("UPDATE schema_migrations SET n = 1", "UPDATE schema_migrations SET n = 2"),
        ("CREATE TABLE new (id int PRIMARY KEY)", "CREATE INDEX CONCURRENTLY ON u (n)"),
    ],
)
def test_it_steps_aside_beside_one_that_would_wait_anyway(cluster, app, earlier, other):
    holder = hold(cluster)
    app.execute(f"BEGIN; {earlier}")
    migration = queue_up(cluster, f"{ALTER}; COMMIT", app)
    second = queue_up(cluster, other)
    pass_by(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    second.result()


def test_it_does_not_let_a_concurrent_build_of_its_table_pass(cluster, app):
    holder = hold(cluster)
    migration = queue_up(cluster, ALTER, app)
    build = queue_up(cluster, "CREATE INDEX CONCURRENTLY ON t (n)")
    declined(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    build.result()


@pytest.mark.parametrize("timeout", ["lock_timeout", "statement_timeout"])
def test_with_a_timeout_it_keeps_its_place_where_tools_can_see_it(cluster, app, timeout):
    holder = hold(cluster)
    app.execute(f"SET {timeout} = '1min'")
    migration = queue_up(cluster, ALTER, app)
    reader = queue_up(cluster, "SELECT FROM t")
    declined(cluster, migration)
    blockers = cluster.scalar("SELECT pg_blocking_pids(%s)", [migration.pid])
    assert (blockers, reader.done()) == ([holder.info.backend_pid], False)
    holder.execute("COMMIT")
    migration.result()
    assert not steps_aside(cluster)


@pytest.mark.parametrize("timeout", ["0", "1min"])
def test_a_deadlock_over_a_foreign_key_is_a_retry_in_the_other_order(cluster, app, timeout):
    cluster.configure({"deadlock_timeout": "100ms"})
    writer, other = cluster.connect(), hold(cluster, "u", "ROW EXCLUSIVE")
    writer.execute("BEGIN; UPDATE u SET n = 1")
    app.execute(f"SET lock_timeout = '{timeout}'")
    migration = queue_up(cluster, "ALTER TABLE t ADD FOREIGN KEY (n) REFERENCES u", app)
    Background(writer, "UPDATE t SET n = 1; COMMIT").result()
    wait_until(lambda: awaited(cluster, migration.pid))
    on_t = "SELECT count(*) FROM pg_locks WHERE pid = %s AND relation = 't'::regclass"
    assert cluster.scalar(on_t, [migration.pid]) == 0
    other.execute("COMMIT")
    migration.result()


def test_the_blocker_is_named_while_it_is_aside(cluster, app):
    holder, mark = hold(cluster), cluster.log_mark()
    migration = queue_up(cluster, f"{ALTER}; SELECT pg_advisory_xact_lock(1)", app)
    holder.execute("SELECT pg_advisory_lock(1)")
    pass_by(cluster, migration)
    [row] = wait_until(lambda: cluster.view("activity", pid=migration.pid, state="stepped_aside"))
    pid = holder.info.backend_pid
    assert (row["reason"], row["blocked_by"]) == ("locks", [pid])
    log = cluster.log_since(mark)
    assert f"It was blocked by process {pid}." in log
    assert f"It has to wait for process {pid}." in log
    holder.execute("COMMIT")
    wait_until(
        lambda: cluster.view("activity", pid=migration.pid, state="running", blocked_by=None)
    )
    holder.close()
    migration.result()


def test_a_lock_that_was_not_foreseen_is_reported(cluster, app):
    holder, mark = hold(cluster), cluster.log_mark()
    migration = queue_up(cluster, "VACUUM FULL t", app)
    queue_up(cluster, "SELECT FROM t")
    declined(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    assert "this lock was not taken ahead" in cluster.log_since(mark)


def test_exit_on_error_does_not_end_the_session(cluster, app):
    holder = hold(cluster)
    app.execute("SET exit_on_error = on")
    migration = queue_up(cluster, ALTER, app)
    pass_by(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    Background(app, "SELECT 1 / 0").error()
    assert app.closed
