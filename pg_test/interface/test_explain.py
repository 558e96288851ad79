"""explain(): what each budget would say to a statement, without running it."""

import psycopg
import pytest

from pg_test.harness import hold_slot, refusal, rows, scalar
from pg_test.one_budget import TAG, govern

MONSTER = "SELECT count(*) FROM generate_series(1, 1000000) a, generate_series(1, 1000000) b"


def explain(connection, statement):
    return rows(connection, "SELECT * FROM traffic_control.explain(%s)", [statement])


def verdict(connection, statement):
    [row] = explain(connection, statement)
    return row["admitted"], row["reason"]


def test_a_row_for_each_budget_that_applies(cluster, app):
    cluster.set_policy(
        [
            {"name": "closed", "mode": "enforce", "max_concurrency": 0},
            {"name": "trial", "max_concurrency": 0},
            {"name": "tenants", "mode": "enforce"},
            {"name": "unrelated", "mode": "enforce"},
        ],
        [
            {"budget": "closed", "tags": {"job": "report"}},
            {"budget": "trial", "tags": {"job": "report"}},
            {"budget": "tenants", "each": "tags.tenant"},
            {"budget": "unrelated", "tags": {"job": "mail"}},
        ],
    )
    app.execute("SET traffic_control.tags = 'team=data'")
    found = explain(app, "SELECT 1 /*job='report',tenant='caf%C3%A9'*/")
    assert {row["budget"]: (row["key"], row["admitted"], row["reason"]) for row in found} == {
        "closed": (None, False, "max_concurrency"),
        "trial": (None, True, "max_concurrency"),
        "tenants": ("café", True, None),
    }
    assert found[0]["tags"] == {"job": "report", "tenant": "café", "team": "data"}
    [free] = explain(app, "SELECT count(*) FROM pg_class")
    assert (free["budget"], free["admitted"], free["estimate_ms"] > 0) == (None, True, True)


def test_it_agrees_with_what_then_happens(cluster, app):
    govern(cluster, per_query_limit="1s", max_concurrency=1)
    assert verdict(app, MONSTER + TAG) == (False, "per_query_limit")
    [row] = explain(app, MONSTER + TAG)
    refusal(app, MONSTER + TAG)
    [event] = cluster.view("events")
    assert (event["reason"], event["query_id"]) == (row["reason"], row["query_id"])
    assert event["value"] == pytest.approx(row["estimate_ms"], rel=0.5)

    assert verdict(app, "SELECT 1" + TAG) == (True, None)
    with hold_slot(cluster, TAG):
        assert verdict(app, "SELECT 1" + TAG) == (False, "max_concurrency")


def test_it_never_executes(cluster, app):
    app.execute("CREATE TABLE items AS SELECT 1 AS id; CREATE SEQUENCE numbers")
    app.execute("PREPARE purge AS DELETE FROM items")
    govern(cluster)
    for statement in (
        "SELECT nextval('numbers')",
        "DELETE FROM items",
        "WITH gone AS (DELETE FROM items RETURNING id) SELECT * FROM gone",
        "EXPLAIN ANALYZE DELETE FROM items",
        "EXECUTE purge",
        "CREATE TABLE made AS SELECT nextval('numbers')",
        "SELECT nextval('numbers') INTO made",
        "COPY (DELETE FROM items RETURNING id) TO STDOUT",
        "DO $$BEGIN DELETE FROM items; END$$",
        "TRUNCATE items",
        "DROP TABLE items",
        "VACUUM items",
    ):
        assert verdict(app, statement + TAG) == (True, None), statement
    assert scalar(app, "SELECT count(*) FROM items") == 1
    assert scalar(app, "SELECT is_called FROM numbers") is False
    assert scalar(app, "SELECT to_regclass('made')") is None


def test_it_takes_nothing(cluster, app):
    govern(cluster, server_share=1, burst_limit="1s", max_concurrency=1)
    before = cluster.budget("b")
    for statement in ("SELECT 1", MONSTER) * 3:
        assert explain(app, statement + TAG)
    assert cluster.budget("b") == before
    assert not any(bucket["debt_ms"] for bucket in cluster.view("buckets"))
    assert cluster.view("events") == []


@pytest.mark.parametrize(
    "statement",
    [
        f"EXPLAIN ANALYZE {MONSTER}",
        f"CREATE TABLE made AS {MONSTER}",
        f"COPY ({MONSTER}) TO STDOUT",
        f"DECLARE pages CURSOR FOR {MONSTER}",
        f"{MONSTER} WHERE a > $1 AND b::text <> $2",
        "EXECUTE monster(5)",
        "CREATE TABLE made AS EXECUTE monster(5)",
    ],
)
def test_the_estimate_comes_from_the_plan_inside(cluster, app, statement):
    govern(cluster, per_query_limit="1s")
    app.execute(f"PREPARE monster(int) AS {MONSTER} WHERE a > $1")
    assert verdict(app, statement + TAG) == (False, "per_query_limit")


def test_execute_has_the_tags_of_its_prepare(cluster, app):
    govern(cluster, max_concurrency=0)
    app.execute(f"PREPARE report AS SELECT 1 {TAG}")
    [row] = explain(app, "EXECUTE report /*tenant=7*/")
    assert (row["admitted"], row["tags"]) == (False, {"job": "b", "tenant": "7"})


def test_statements_that_are_never_refused_have_no_rows(cluster, app):
    govern(cluster, max_concurrency=0)
    for statement in ("BEGIN", "SET work_mem = '1MB'", "SHOW work_mem", f"EXPLAIN {MONSTER}"):
        assert explain(app, statement + TAG) == [], statement
    assert explain(app, None) == []


def test_it_needs_the_privileges_of_the_statement(cluster, app):
    cluster.sql("CREATE TABLE salaries (name text, amount int)")
    cluster.sql("GRANT SELECT (name) ON salaries TO app")
    govern(cluster)
    assert verdict(app, "SELECT name FROM salaries" + TAG) == (True, None)
    for statement in (
        "SELECT amount FROM salaries",
        "DELETE FROM salaries",
        "COPY (SELECT amount FROM salaries) TO STDOUT",
        "EXPLAIN ANALYZE SELECT amount FROM salaries",
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            explain(app, statement + TAG)


def test_an_error_points_into_the_statement(app):
    with pytest.raises(psycopg.errors.UndefinedTable) as raised:
        explain(app, "SELECT * FROM nowhere")
    error = raised.value.diag
    assert (error.internal_query, error.internal_position) == ("SELECT * FROM nowhere", "15")
    with pytest.raises(psycopg.errors.SyntaxError):
        explain(app, "SELEC 1")
    with pytest.raises(psycopg.errors.InvalidSqlStatementName):
        explain(app, "EXECUTE unprepared")


@pytest.mark.parametrize("text", ["", "-- nothing", "SELECT 1; SELECT 2"])
def test_it_takes_exactly_one_statement(app, text):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="exactly one statement"):
        explain(app, text)
