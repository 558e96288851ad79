"""`max_transaction_age` ends a budget's transaction once it is so old."""

from pg_test.guard_snapshots import failure
from pg_test.harness import USER, notices, scalar, wait_until
from pg_test.jobs import exceeded, limit_jobs

LIMIT = {"max_transaction_age": "300ms"}
MESSAGE = exceeded("b", "max_transaction_age")


def wait_until_closed(cluster, connection):
    find = "SELECT 1 FROM pg_stat_activity WHERE pid = %s"
    wait_until(lambda: not cluster.sql(find, [connection.info.backend_pid]), "it to be closed")
    error = failure(connection, "SELECT 1")
    assert (error.sqlstate, error.message_primary) == ("25P03", MESSAGE)


def test_one_statement_brings_its_whole_transaction_under_the_limit(cluster, app):
    limit_jobs(cluster, b=LIMIT)
    assert cluster.budget("b")["max_transaction_age_ms"] == 300
    app.execute("SET traffic_control.snapshot_timeout = 0")
    app.execute("BEGIN; SELECT pg_current_xact_id() /*job=b*/")
    error = failure(app, "SELECT pg_sleep(600)")
    assert (error.sqlstate, error.message_primary) == ("57014", MESSAGE)
    app.execute("ROLLBACK")
    [event] = cluster.view("events", budget="b", outcome="cancelled")
    assert event["value"] >= event["threshold"] == 300

    # The next transaction is not the budget's, until it runs one of its statements.
    app.execute("BEGIN; SELECT pg_sleep(0.6)")
    assert failure(app, "SELECT 1 /*job=b*/").sqlstate == "57014"


def test_idle_transactions_are_closed_however_they_came_under_the_rule(cluster):
    older, bypassing = cluster.connect(), cluster.connect_superuser()
    older.execute("BEGIN; SELECT 1")
    bypassing.execute("SET traffic_control.bypass = on; BEGIN; SELECT 1")
    users = {"budget": "b", "username": [USER, bypassing.info.user]}
    cluster.set_policy([{"name": "b", "mode": "enforce", **LIMIT}], [users])
    only_begun, in_savepoint, outside = (cluster.connect() for _ in range(3))
    only_begun.execute("BEGIN")
    assert failure(in_savepoint, "BEGIN; SAVEPOINT s; SELECT pg_sleep(600)").sqlstate == "57014"
    for connection in (older, only_begun, in_savepoint):
        wait_until_closed(cluster, connection)
    assert scalar(outside, "SELECT 1") == scalar(bypassing, "SELECT 1") == 1


def test_warn_mode_warns_once(cluster, app):
    limit_jobs(cluster, b={**LIMIT, "mode": "warn"})
    heard = notices(app)
    app.execute("BEGIN; SELECT 1 /*job=b*/")
    cluster.wait_for_budget("b", warned=1)
    app.execute("SELECT pg_sleep(0.3) /*job=b*/; COMMIT")
    assert (len(heard), cluster.budget("b")["warned"]) == (1, 1)
