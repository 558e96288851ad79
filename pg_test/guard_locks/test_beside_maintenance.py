"""Stepping aside beside autovacuum, `pg_dump` and a standby."""

from concurrent.futures import ThreadPoolExecutor

from pg_test.guard_locks.scenes import ALTER, hold, pass_by, protect, queue_up, steps_aside
from pg_test.harness import SUPERUSER, Background, wait_until

SLOW_AUTOVACUUM = (
    "autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1, fillfactor = 10"
)


def test_an_autovacuum_is_still_cancelled(cluster, app):
    cluster.configure({"autovacuum_naptime": 1, "traffic_control.protect": "on"})
    app.execute(f"CREATE TABLE t (id int) WITH ({SLOW_AUTOVACUUM})")
    with cluster.connect() as filler:
        filler.execute("INSERT INTO t SELECT generate_series(1, 20000)")
    vacuuming = "SELECT FROM pg_stat_progress_vacuum WHERE relid = 't'::regclass"
    wait_until(lambda: cluster.admin.execute(vacuuming).fetchall(), "an autovacuum")
    mark, reader = cluster.log_mark(), cluster.connect()
    migration = queue_up(cluster, ALTER, app)
    wait_until(lambda: reader.execute("SELECT FROM t LIMIT 0") and migration.done())
    migration.result()
    assert steps_aside(cluster)
    assert "canceling autovacuum task" in cluster.log_since(mark)


def test_a_parallel_dump_completes_with_ddl_waiting_on_it(cluster, app):
    """Row security keeps a worker in the middle of `t` for as long as we like."""
    cluster.configure({"traffic_control.protect": "on", "traffic_control.blocker_timeout": "100ms"})
    app.execute("CREATE TABLE t AS SELECT 1 AS id; CREATE TABLE u AS SELECT 2 AS id")
    app.execute(
        "CREATE POLICY slow ON t USING (current_setting('application_name') <> 'pg_dump'"
        " OR pg_advisory_xact_lock(1)::text = '');"
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
    )
    gate, target = cluster.connect(), cluster.directory / "parallel-dump"
    gate.execute("SELECT pg_advisory_lock(1)")
    arguments = ("-j2", "-Fd", "-f", target, "--enable-row-security", "-t", "t", "-t", "u")
    with ThreadPoolExecutor() as pool:
        dump = pool.submit(cluster.run, "pg_dump", *arguments, timeout=60)
        try:
            at_gate = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted"
            wait_until(lambda: cluster.scalar(at_gate), "the worker")
            migration = queue_up(cluster, ALTER, app)
            pass_by(cluster, migration)
        finally:
            gate.close()
        dump.result()
    migration.result()
    assert "FROM stdin;\n1\n" in cluster.run("pg_restore", "-f", "-", target, user=SUPERUSER).stdout


def test_a_standby_gets_back_the_locks_too(cluster, app):
    app.execute("CREATE TABLE t (id int); CREATE TABLE u (id int)")
    standby = cluster.standby()
    protect(cluster)
    locked = "SELECT count(*) FROM pg_locks WHERE mode = 'AccessExclusiveLock'"
    holder = hold(cluster)
    app.execute("BEGIN")
    migration = queue_up(cluster, "LOCK u, t", app)
    cluster.sql("CREATE TABLE flushes_the_log ()")
    cluster.wait_for_replay(standby)
    behind = queue_up(standby, "SELECT FROM u")
    reader = cluster.connect()
    wait_until(lambda: reader.execute("SELECT FROM t") and behind.done(), "the standby's reader")
    behind.result()

    holder.execute("COMMIT")
    migration.result()
    cluster.sql("DROP TABLE flushes_the_log")
    wait_until(lambda: standby.scalar(locked) == 2)
    app.execute("COMMIT")
    wait_until(lambda: standby.scalar(locked) == 0)

    protect(standby)
    assert Background(standby.connect(), "BEGIN; LOCK t").error().sqlstate == "25006"
