"""Sessions that hold locks, and sessions that wait for them."""

import psycopg
import pytest

from pg_test.harness import Background, Cluster, Connection, wait_until

ROW = "UPDATE t SET n = n + 1 WHERE id = 1"


def create_table(cluster: Cluster) -> None:
    cluster.sql("CREATE TABLE t (id int PRIMARY KEY, n int); ALTER TABLE t OWNER TO app")
    cluster.sql("INSERT INTO t VALUES (1, 0), (2, 0)")


def holding(cluster: Cluster, statement: str, **parameters: str) -> Connection:
    """A session that has run this in a transaction, and is now idle."""
    connection = cluster.connect(**parameters)
    connection.execute("BEGIN")
    connection.execute(statement)
    return connection


def waiting(
    cluster: Cluster, statement: str, connection: Connection | None = None, **parameters: str
) -> Background:
    """A statement that has come to wait for a lock, or has ended already."""
    waiter = Background(connection or cluster.connect(**parameters), statement)
    blocked = "SELECT pg_blocking_pids(%s) <> '{}'"
    wait_until(lambda: waiter.done() or cluster.scalar(blocked, [waiter.pid]), "a lock wait")
    return waiter


def last_words(connection: Connection) -> tuple[str | None, str | None]:
    """The error with which the server closed an idle connection."""
    told = []
    connection.add_notice_handler(lambda it: told.append((it.sqlstate, it.message_primary)))
    connection.pgconn.consume_input()
    connection.pgconn.is_busy()
    with pytest.raises(psycopg.Error):
        connection.execute("SELECT 1")
    [words] = told
    return words


def outlast(cluster: Cluster, **parameters: str) -> None:
    """Returns once a blocker that is newer than all others has been closed, twice over.

    So whatever is still open then was spared, however slow the machine is.
    """
    cluster.sql("CREATE TABLE IF NOT EXISTS canary (); ALTER TABLE canary OWNER TO app")
    for _ in range(2):
        with holding(cluster, "LOCK canary", **parameters) as canary:
            Background(cluster.connect(), "TABLE canary").result()
            assert last_words(canary)[0] == "25P03"
