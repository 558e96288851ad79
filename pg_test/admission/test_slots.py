"""However a statement ends, its slot is freed and its use is charged."""

import time

import psycopg
import pytest

from pg_test.harness import Background, hold_slot
from pg_test.one_budget import TAG, TAGGED, counters, drop_socket, govern

SHAPES = [
    "SELECT {block}",
    "DO $$ BEGIN PERFORM {block}; END $$",
    "DO $$ BEGIN COMMIT; BEGIN PERFORM {block}; EXCEPTION WHEN no_data_found THEN END; END $$",
    "CREATE TABLE made AS SELECT {block}::text",
    "BEGIN; DECLARE c CURSOR FOR SELECT {block}; FETCH c",
]


def assert_slot_is_free(cluster):
    cluster.wait_for_budget("b", running=0)
    cluster.connect().execute(TAGGED)


@pytest.mark.parametrize(
    "failing",
    [
        "SELECT 1 / (n - 2) FROM generate_series(1, 3) n",
        "DO $$ BEGIN COMMIT; RAISE 'no'; END $$",
        "CREATE TABLE t ()",
        "INSERT INTO t VALUES (1, 2)",
        "INSERT INTO t VALUES (1, NULL, 2)",
        "BEGIN; SAVEPOINT s; SELECT 1 / (random() * 0)::int",
        "BEGIN; DECLARE c CURSOR FOR SELECT 1 / (random() * 0)::int; FETCH c",
        "DECLARE c CURSOR WITH HOLD FOR SELECT 1 / (random() * 0)::int",
    ],
)
def test_after_an_error(cluster, app, failing):
    app.execute(
        "CREATE TABLE t (id int PRIMARY KEY, at_end int REFERENCES t,"
        " at_commit int REFERENCES t INITIALLY DEFERRED)"
    )
    govern(cluster, max_concurrency=1)
    with pytest.raises(psycopg.Error):
        app.execute(f"{failing} {TAG}")
    assert counters(cluster, "refused") == (0,)
    assert cluster.budget("b")["admitted"] == 1
    assert_slot_is_free(cluster)

    app.execute("ROLLBACK")
    app.execute(TAGGED)
    assert counters(cluster, "admitted") == (3,)


@pytest.mark.parametrize("template", SHAPES)
@pytest.mark.parametrize(("signal", "sqlstate"), [("cancel", "57014"), ("terminate", "57P01")])
def test_after_a_signal(cluster, template, signal, sqlstate):
    govern(cluster, max_concurrency=1, measure="wall")
    with hold_slot(cluster, TAG, template=template) as slot:
        assert counters(cluster, "running") == (1,)
        time.sleep(0.05)
        cluster.sql(f"SELECT pg_{signal}_backend(%s)", [slot.pid])
        assert slot.statement.error().sqlstate == sqlstate
        assert cluster.wait_for_budget("b", running=0)["used_ms"] >= 45
        assert_slot_is_free(cluster)


def test_after_statement_timeout(cluster, app):
    govern(cluster, max_concurrency=1)
    app.execute("SET statement_timeout = '100ms'")
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        app.execute(f"SELECT pg_sleep(600) {TAG}")
    assert_slot_is_free(cluster)


def test_after_the_client_vanishes_during_results(cluster, app):
    govern(cluster, max_concurrency=1)
    endless = f"SELECT repeat('x', 10000), pg_sleep(0.01), generate_series(1, 100000) {TAG}"
    Background(app, endless)
    cluster.wait_for_budget("b", running=1)
    drop_socket(app)
    assert_slot_is_free(cluster)


def test_after_the_client_vanishes_during_copy(cluster, app):
    app.execute("CREATE TABLE t (a int)")
    govern(cluster, max_concurrency=1)
    app.pgconn.exec_(f"COPY t FROM STDIN {TAG}".encode())
    cluster.wait_for_budget("b", running=1)
    drop_socket(app)
    assert_slot_is_free(cluster)


def test_an_idle_transaction_holds_no_slot(cluster, app):
    app.execute("CREATE TABLE t (a int); BEGIN")
    govern(cluster, max_concurrency=1)
    for query in ("SELECT %s::int", "INSERT INTO t VALUES (%s) RETURNING a"):
        app.execute(f"{query} {TAG}", [1])
        assert counters(cluster, "running") == (0,)
