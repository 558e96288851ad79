"""pgaudit follows a statement through several hooks, and relies on their usual order."""

import re

import psycopg
import pytest

from pg_test.harness import installation, rows
from pg_test.one_budget import EVERYTHING, TAG, assert_refused, govern


@pytest.fixture(params=["pgaudit, traffic_control", "traffic_control, pgaudit"])
def audited(request, make_cluster):
    if not installation(None).has_module("pgaudit"):
        pytest.skip("this Postgres has no pgaudit")
    audit = {"pgaudit.log": "all", "pgaudit.log_relation": True, "pgaudit.log_catalog": False}
    cluster = make_cluster({"shared_preload_libraries": request.param, **audit})
    cluster.connect().execute("CREATE TABLE explained (n int); CREATE TABLE read AS SELECT 1 AS n")
    return cluster


def tables_read(cluster, mark):
    return re.findall(
        r"AUDIT: SESSION,\d+,\d+,READ,SELECT,TABLE,public\.(\w+)", cluster.log_since(mark)
    )


def test_explain_is_not_taken_for_a_read(audited):
    govern(audited, EVERYTHING, max_concurrency=5)
    audited.sql("CREATE TABLE secret (n int)")
    app = audited.connect()
    for log_rows in (False, True):
        audited.configure({"pgaudit.log_rows": log_rows})
        mark = audited.log_mark()
        for table in ("pg_stat_user_tables", "explained"):
            explain = f"SELECT * FROM read, traffic_control.explain('SELECT * FROM {table}')"
            assert [row["budget"] for row in rows(app, explain)] == ["b"]
        assert tables_read(audited, mark) == ["read", "read"]

    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("SELECT * FROM traffic_control.explain('SELECT * FROM secret')")
    mark = audited.log_mark()
    app.execute("SELECT * FROM read")
    assert tables_read(audited, mark) == ["read"]


def test_the_audit_goes_on_after_refusals_and_stops(audited):
    audited.configure({"pgaudit.log_rows": True})
    app = audited.connect()
    govern(audited, max_concurrency=0)
    for statement in (
        "SELECT * FROM explained",
        "INSERT INTO explained VALUES (1)",
        "CREATE INDEX ON explained (n)",
        "CREATE TABLE copied AS SELECT * FROM explained",
        "EXPLAIN ANALYZE SELECT * FROM explained",
        "DO 'BEGIN PERFORM * FROM explained; END'",
    ):
        assert_refused(app, "max_concurrency", f"{statement} {TAG}")
    govern(audited, cancel_after="20ms", measure="wall")
    for statement in ("SELECT pg_sleep(30) FROM read", "DO 'BEGIN PERFORM pg_sleep(30); END'"):
        with pytest.raises(psycopg.errors.QueryCanceled, match="cancel_after"):
            app.execute(f"{statement} {TAG}")
    mark = audited.log_mark()
    app.execute("SELECT * FROM read")
    assert tables_read(audited, mark) == ["read"]
