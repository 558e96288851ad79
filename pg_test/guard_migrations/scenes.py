"""Tables, and DDL that runs for as long as a test likes."""

from pg_test.guard_locks.scenes import queue_up
from pg_test.harness import Background, Cluster, Connection, Row, wait_until

TIMEOUT_MS = 300
#: `slow` takes a minute for the one row of each table.
SCHEMA = """
CREATE TABLE t (id int, n int); CREATE TABLE u (id int, n int); CREATE TABLE schema_migrations ();
INSERT INTO t VALUES (1); INSERT INTO u VALUES (1);
CREATE FUNCTION slow(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_sleep(60); RETURN n; END'
"""
BUILD = "CREATE INDEX ON t (slow(id))"
WRITE = "UPDATE t SET n = 1"


def guard(cluster: Cluster, protect: str = "locks, migrations") -> None:
    cluster.configure(
        {"traffic_control.protect": protect, "traffic_control.migration_timeout": TIMEOUT_MS}
    )


def asleep(cluster: Cluster, statement: str, connection: Connection | None = None) -> Background:
    """Send a statement, and return once it has come to its `pg_sleep`."""
    running = Background(connection or cluster.connect(), statement)
    sleeps = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
    wait_until(lambda: cluster.sql(sleeps, [running.pid]), "the statement to sleep")
    return running


def actions(cluster: Cluster, **conditions: object) -> list[Row]:
    return cluster.view("events", reason="migrations", **conditions)


def outlast(cluster: Cluster) -> None:
    """Returns once newer DDL has been stopped twice, so whatever still runs was spared."""
    for _ in range(2):
        canary = asleep(cluster, "LOCK u; SELECT pg_sleep(60)")
        queue_up(cluster, "TABLE u").result()
        canary.error()
