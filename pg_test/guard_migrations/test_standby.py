"""On a standby, what keeps replayed DDL waiting keeps the queries behind that waiting too."""

from pg_test.guard_locks.scenes import queue_up
from pg_test.guard_migrations.scenes import SCHEMA, actions, asleep, guard
from pg_test.harness import Background, wait_until
from pg_test.protect.locks import holding, last_words

REPORT = "SELECT pg_sleep(60) FROM t"


def test_those_in_the_way_of_replayed_ddl_end_once_queries_wait(cluster, app):
    app.execute(SCHEMA)
    # Otherwise the catalog's rows get pruned, and replay waits for a snapshot and not for a lock.
    snapshot = holding(cluster, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    standby = cluster.standby()
    standby.configure({"max_standby_streaming_delay": -1})
    guard(standby)
    replay_waits = (
        "SELECT count(*) FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND NOT granted"
    )

    def migrate(ddl):
        app.execute(ddl)
        wait_until(lambda: standby.scalar(replay_waits), "replay to wait")

    report, idler = asleep(standby, REPORT), holding(standby, "TABLE t")
    backup = holding(standby, "SET idle_in_transaction_session_timeout = 0; TABLE t")
    planned = holding(standby, "SET traffic_control.migration_timeout = 0; TABLE t")
    bystander = asleep(standby, "SELECT pg_sleep(60) FROM u")
    migrate("ALTER TABLE t ADD a int")
    assert (report.done(), actions(standby)) == (False, [])
    query = queue_up(standby, "TABLE t")
    error = report.error()
    assert error.sqlstate == "40001"
    assert f"kept process {query.pid} waiting" in error.diag.message_detail
    wait_until(lambda: len(actions(standby)) == 2)
    backup.execute("COMMIT")
    planned.execute("COMMIT")
    query.result()
    assert last_words(idler)[0] == "25P03"
    assert not bystander.done()

    # Replay holds `t`, for which queries wait, and itself waits for `u`.
    migrate("ALTER TABLE t ADD b int; ALTER TABLE u ADD b int")
    Background(standby.connect(), "TABLE t").result()
    assert bystander.error().sqlstate == "40001"
    wait_until(lambda: standby.view("incidents", kind="migrations", pid=bystander.pid))
    snapshot.execute("COMMIT")
