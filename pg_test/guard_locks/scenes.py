"""The parts of a lock queue: a holder, a migration that waits for it, and a query behind that."""

from pg_test.harness import Background, Cluster, Connection, Row, wait_until

ALTER = "ALTER TABLE t ADD COLUMN added int"


def protect(cluster: Cluster, guards: str = "locks") -> None:
    cluster.configure({"traffic_control.protect": guards})


def hold(cluster: Cluster, table: str = "t", mode: str = "ACCESS SHARE") -> Connection:
    """A transaction that keeps a lock until it is told to end."""
    holder = cluster.connect_superuser()
    holder.execute(f"BEGIN; LOCK ONLY {table} IN {mode} MODE")
    return holder


def awaited(cluster: Cluster, pid: int) -> list[Row]:
    query = "SELECT relation::regclass::text AS table, mode FROM pg_locks"
    return cluster.sql(f"{query} WHERE pid = %s AND NOT granted", [pid])


def queue_up(cluster: Cluster, query: str, connection: Connection | None = None) -> Background:
    """Send a statement, and return once it waits for a lock."""
    statement = Background(connection or cluster.connect(), query)
    wait_until(lambda: statement.done() or awaited(cluster, statement.pid), "a wait for a lock")
    if statement.done():
        raise AssertionError(f"did not wait: {query}: {statement.join()}")
    return statement


def pass_by(cluster: Cluster, migration: Background, query: str = "SELECT FROM t") -> None:
    """Run a query that only a migration that steps aside lets through."""
    Background(cluster.connect(), query).result(timeout=10)
    if migration.done():
        raise AssertionError(f"the migration has ended: {migration.join()}")


def steps_aside(cluster: Cluster) -> list[Row]:
    return cluster.view("events", outcome="stepped_aside")


def declined(cluster: Cluster, migration: Background) -> None:
    """Wait until the guard reports that it has left the migration in the queue."""
    wait_until(
        lambda: cluster.view("events", outcome="warned", reason="locks", pid=migration.pid),
        "a report that it stays",
    )
