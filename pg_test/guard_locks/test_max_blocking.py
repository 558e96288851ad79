"""`max_blocking`, for a session that has its lock."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from pg_test.harness import Background, notices, scalar, wait_until
from pg_test.protect.locks import ROW, create_table, holding, last_words, outlast, waiting

EXCEEDED = 'Traffic Control: budget "reports" exceeded max_blocking'
TAG = "/*job=report*/"
MEMBER = {"application_name": "reports"}
RULES = [{"budget": "reports", "tags": {"job": "report"}}, {"budget": "reports", **MEMBER}]


def reports(mode="enforce", limit="150ms"):
    return [{"name": "reports", "mode": mode, "max_blocking": limit}]


@pytest.fixture(autouse=True)
def _limited(cluster):
    create_table(cluster)
    cluster.set_policy(reports(), RULES)


@pytest.mark.parametrize(
    "work",
    [
        "SELECT pg_sleep(60)",
        "SELECT count(*) FROM (SELECT generate_series(1, 1e12)) s",
        "DO $$ BEGIN PERFORM pg_sleep(60); EXCEPTION WHEN OTHERS THEN END $$",
    ],
)
def test_a_running_statement_is_stopped(cluster, work):
    # Only the first statement of the transaction has the tag.
    report = holding(cluster, f"{ROW} {TAG}")
    running, waiter = Background(report, work), waiting(cluster, ROW)
    error = running.error()
    assert (error.sqlstate, error.diag.message_primary) == ("57014", EXCEEDED)
    assert f"process {waiter.pid}" in error.diag.message_detail
    waiter.result()
    assert waiter.elapsed >= 0.15
    report.execute("ROLLBACK")
    assert scalar(report, "SELECT sum(n) FROM t") == 1
    assert cluster.budget("reports")["cancelled"] == 1


@pytest.mark.parametrize(
    ("held", "wanted"),
    [("TABLE t", "ALTER TABLE t ADD c int"), ("SELECT pg_advisory_xact_lock(1)",) * 2],
)
def test_an_idle_transaction_is_closed(cluster, held, wanted):
    report = holding(cluster, f"{held} {TAG}")
    waiting(cluster, wanted).result()
    assert last_words(report) == ("25P03", EXCEEDED)
    [event] = cluster.view("events", budget="reports", reason="max_blocking", outcome="cancelled")
    assert event["value"] >= event["threshold"] == 150


def test_it_may_block_nobody_or_its_own_budget(cluster):
    cluster.sql("CREATE TABLE u (); ALTER TABLE u OWNER TO app")
    alone = holding(cluster, "TABLE t", **MEMBER)
    report = holding(cluster, f"{ROW}; LOCK u", **MEMBER)
    renamed = cluster.connect()
    renamed.execute("SET application_name = reports")
    waiters = [
        waiting(cluster, f"{ROW} {TAG}"),
        waiting(cluster, f"TABLE u {TAG}"),
        waiting(cluster, "TABLE u", renamed),
    ]
    outlast(cluster, **MEMBER)
    alone.execute("COMMIT")
    report.execute("COMMIT")
    for waiter in waiters:
        waiter.result()


def test_an_outsider_in_line_behind_a_member_counts(cluster):
    report = holding(cluster, ROW, **MEMBER)
    member, outsider = waiting(cluster, ROW, **MEMBER), waiting(cluster, ROW)
    outsider.result()
    member.result()
    assert last_words(report) == ("25P03", EXCEEDED)


def test_the_next_transaction_starts_outside(cluster, app):
    app.execute(f"BEGIN; {ROW} {TAG}; COMMIT")
    app.execute(f"BEGIN; {ROW}")
    waiter = waiting(cluster, ROW)
    outlast(cluster, **MEMBER)
    app.execute("COMMIT")
    waiter.result()


def test_with_each_another_tenant_is_outside(cluster):
    cluster.set_policy(reports(), [{"budget": "reports", "each": "application_name"}])
    tenant = holding(cluster, ROW, application_name="a")
    same = waiting(cluster, ROW, application_name="a")
    outlast(cluster, application_name="canary")
    assert not same.done()
    waiting(cluster, ROW, application_name="b").result()
    assert last_words(tenant) == ("25P03", EXCEEDED)
    assert cluster.view("events")[-1]["key"] == "a"


def test_a_throttle_takes_hold_of_transactions_that_are_open(cluster):
    cluster.set_policy()
    other_row = "UPDATE t SET n = 1 WHERE id = 2"
    idler = holding(cluster, f"{ROW} {TAG}")
    running = Background(holding(cluster, other_row), f"SELECT pg_sleep(60) {TAG}")
    waiters = [waiting(cluster, ROW), waiting(cluster, other_row)]
    cluster.sql(
        """SELECT traffic_control.throttle('{"tags": {"job": "report"}}',
                                           '{"name": "reports", "max_blocking": "100ms"}')"""
    )
    for waiter in waiters:
        waiter.result()
    assert last_words(idler) == ("25P03", EXCEEDED)
    assert running.error().diag.message_primary == EXCEEDED


def test_warn_mode_warns_once(cluster):
    cluster.set_policy(reports("warn"), RULES)
    cluster.sql("SELECT pg_advisory_lock(7)")
    report = holding(cluster, ROW, **MEMBER)
    told = notices(report)
    running = waiting(cluster, "SELECT pg_advisory_xact_lock(7)", report)
    waiter = waiting(cluster, ROW)
    cluster.wait_for_budget("reports", warned=1)
    cluster.sql("SELECT pg_advisory_unlock(7)")
    running.result()
    report.execute("COMMIT")
    waiter.result()
    assert [warning["message_primary"] for warning in told] == [EXCEEDED]


def test_a_late_request_does_nothing(cluster):
    """The blocker is frozen until it is overdue, and its waiter has given up."""
    report = holding(cluster, ROW, **MEMBER)
    pid = report.info.backend_pid
    os.kill(pid, signal.SIGSTOP)
    try:
        waiter = waiting(cluster, ROW)
        outlast(cluster, **MEMBER)
        waiter.connection.cancel()
        assert isinstance(waiter.error(), psycopg.errors.QueryCanceled)
        next_work = Background(report, "COMMIT; SELECT pg_sleep(0.1)")
    finally:
        os.kill(pid, signal.SIGCONT)
    next_work.result()
    assert not cluster.view("events", pid=pid)


def test_only_the_transaction_in_the_way_is_ever_ended(cluster):
    """Transactions end at about their limit, and other work follows at once."""
    cluster.set_policy(reports(limit="20ms"), RULES)
    cluster.sql("INSERT INTO t VALUES (3, 0), (4, 0)")

    def block_and_move_on(row):
        update = f"UPDATE t SET n = n + 1 WHERE id = {row}"
        report, outsider, committed = cluster.connect(), cluster.connect(), 0
        for millis in range(15, 75, 6):
            report.execute(f"BEGIN; {update} {TAG}")
            waiter = Background(outsider, update)
            try:
                report.execute(f"SELECT pg_sleep({millis / 1000}); COMMIT")
                committed += 1
            except psycopg.Error:
                report.close()
                report = cluster.connect()
            report.execute(f"SELECT pg_sleep(0.01) {TAG}")
            waiter.result()
            committed += 1
        return committed

    with ThreadPoolExecutor(4) as threads:
        committed = sum(threads.map(block_and_move_on, range(1, 5)))
    assert cluster.scalar("SELECT sum(n) FROM t") == committed
    assert cluster.budget("reports")["cancelled"] > 0


def test_a_commit_that_waits_for_a_standby_is_left_alone(cluster):
    cluster.configure({"synchronous_standby_names": "absent", "synchronous_commit": "local"})
    report = holding(cluster, ROW, options="-c synchronous_commit=on", **MEMBER)
    commit = Background(report, "COMMIT")
    is_stuck = "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
    wait_until(lambda: cluster.admin.execute(is_stuck).rowcount)
    waiter = waiting(cluster, ROW)
    outlast(cluster, **MEMBER)
    assert not commit.done()
    cluster.configure({"synchronous_standby_names": None})
    commit.result()
    waiter.result()


def test_a_terminated_migration_does_not_spare_the_next_connection_in_its_place(cluster):
    with holding(cluster, "TABLE t"):
        migration = waiting(cluster, "ALTER TABLE t ADD note text", **MEMBER)
        cluster.sql("SELECT pg_terminate_backend(%s, 10000)", [migration.pid])
        assert migration.error()
        # Postgres 15 and 16 give a new connection the place that was freed last.
        outlast(cluster, **MEMBER)
