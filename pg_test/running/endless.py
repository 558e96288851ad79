"""Statements that use CPU until they are stopped, and a share under which they stand still."""

from typing import Any

from pg_test.harness import Background, Cluster, Connection, Row, wait_until
from pg_test.one_budget import TAG

#: On one CPU, each tick of a statement's work is followed by a pause of half a minute.
STANDSTILL: dict[str, Any] = {"server_share": 0.01}

SCHEMA = """
CREATE TABLE numbers WITH (parallel_workers = 2) AS SELECT generate_series(1, 20000) AS n;
CREATE TABLE one AS SELECT 1 AS n;
CREATE FUNCTION slow(n int) RETURNS text IMMUTABLE PARALLEL SAFE LANGUAGE sql
    RETURN md5(repeat(n::text, 200000));
ANALYZE numbers, one;
"""
LOOP = "DO $$ BEGIN LOOP END LOOP; END $$"
_TABLES = range(24)
PLANNING = (
    f"SELECT 1 FROM {', '.join(f'one t{n}' for n in _TABLES)}"
    f" WHERE {' AND '.join(f't0.n = t{n}.n' for n in _TABLES)}"
)
SETTINGS = (
    "SET geqo = off; SET from_collapse_limit = 100; SET parallel_setup_cost = 0; SET jit = off"
)
ENDLESS = {
    "loop": LOOP,
    "planning": PLANNING,
    "explain analyze": f"EXPLAIN ANALYZE {PLANNING}",
    "parallel query": "SELECT max(slow(n)) FROM numbers",
    "update": "UPDATE numbers SET n = length(slow(n))",
    "index build": "CREATE INDEX ON numbers (slow(n))",
    "fetch": "BEGIN; DECLARE c CURSOR FOR SELECT max(slow(n)) FROM numbers; FETCH c",
}


def prepare(connection: Connection) -> Connection:
    connection.execute(SCHEMA)
    connection.execute(SETTINGS)
    return connection


def activity(cluster: Cluster, statement: Background, **expected: object) -> Row:
    """The statement's row, once it has these values."""

    def found() -> list[Row]:
        if statement.done():
            statement.result()
            raise AssertionError("the statement has ended")
        rows = cluster.view("activity", pid=statement.pid, **expected)
        return [row for row in rows if row["username"]]

    return wait_until(found, f"activity with {expected}")[0]


def paused(cluster: Cluster, connection: Connection, query: str = LOOP) -> Background:
    statement = Background(connection, f"{query} {TAG}")
    activity(cluster, statement, state="paused")
    return statement


def cancel(cluster: Cluster, statement: Background) -> None:
    cluster.sql("SELECT pg_cancel_backend(%s)", [statement.pid])
    assert "user request" in str(statement.error())
