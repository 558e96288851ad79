"""The cost model: what it learns, and what it predicts."""

import pytest

from pg_test.harness import attempt, scalar
from pg_test.one_budget import TAG, TAGGED, assert_refused, counters, govern

# Sleeping for each row makes time follow plan cost, however busy the machine is.
RANGE_SCAN = "SELECT count(pg_sleep(0.002)) FROM t WHERE id <= {}"


@pytest.fixture
def table(cluster):
    cluster.sql(
        "CREATE TABLE t AS SELECT generate_series(1, 20000) id, repeat('x', 1000) padding;"
        "CREATE INDEX ON t (id); ANALYZE t; GRANT ALL ON t TO PUBLIC"
    )


def pattern(cluster):
    [row] = cluster.view("patterns", username="app")
    return row


@pytest.mark.parametrize(
    "template",
    [
        "{}",
        "CREATE TABLE made AS {}",
        "EXPLAIN ANALYZE {}",
        "COPY ({}) TO STDOUT",
        "DECLARE c CURSOR WITH HOLD FOR {}",
        "PREPARE p AS {}; EXECUTE p",
    ],
)
@pytest.mark.usefixtures("table")
def test_a_huge_cross_join_is_refused_on_its_first_try(cluster, app, template):
    govern(cluster, per_query_limit="1 s")
    app.execute("CREATE SEQUENCE s; SET statement_timeout = '10s'")
    monster = template.format("SELECT max(nextval('s')) FROM t a, t b, t c")
    refused = assert_refused(app, "per_query_limit", f"{monster} {TAG}")
    assert "1 s" in refused.message_detail
    assert scalar(app, "SELECT nextval('s')") == 1
    app.execute(f"SELECT * FROM t WHERE id = 1 {TAG}")


@pytest.mark.usefixtures("table")
def test_the_estimate_follows_plan_cost_within_a_pattern(cluster, app):
    govern(cluster, measure="wall")
    for _ in range(3):
        app.execute(f"{RANGE_SCAN.format(40)} {TAG}")
    learned = pattern(cluster)
    assert (learned["database"], learned["calls"]) == ("postgres", 3)
    assert learned["avg_wall_ms"] >= 80
    assert 0 < learned["avg_cpu_ms"] < learned["avg_wall_ms"] / 2

    govern(cluster, measure="wall", per_query_limit=f"{learned['avg_wall_ms'] * 4} ms")
    assert_refused(app, "per_query_limit", f"{RANGE_SCAN.format(4000)} {TAG}")
    app.execute(f"{RANGE_SCAN.format(20)} {TAG}")


def test_k_is_time_over_cost(cluster, app):
    govern(cluster)
    query = "SELECT count(*) FROM generate_series(1, 200000)"
    cost = cluster.scalar(f"EXPLAIN (FORMAT JSON) {query}")[0]["Plan"]["Total Cost"]
    for _ in range(3):
        app.execute(f"{query} {TAG}")
    learned = pattern(cluster)
    assert learned["avg_plan_cost"] == pytest.approx(cost, rel=0.01)
    assert learned["k"] == pytest.approx(learned["avg_cpu_ms"] / cost, rel=0.05)


@pytest.mark.parametrize(
    "slow", ["SELECT pg_sleep(0.2)", "DO $$ BEGIN PERFORM pg_sleep(0.2); END $$"]
)
def test_a_new_rule_is_right_from_its_first_statement(cluster, app, slow):
    app.execute(slow)
    govern(cluster, {"budget": "b"}, measure="wall", per_query_limit="100 ms")
    assert_refused(cluster.connect(), "per_query_limit", slow)


def test_waiting_is_estimated_as_wall_time_but_not_as_cpu(cluster, app):
    nap = f"SELECT pg_sleep(0.3) {TAG}"
    govern(cluster, per_query_limit="200 ms")
    app.execute(nap)
    app.execute(nap)
    govern(cluster, per_query_limit="200 ms", measure="wall")
    assert_refused(app, "per_query_limit", nap)


def test_a_pattern_belongs_to_one_user_and_database(cluster, app):
    cluster.sql("CREATE ROLE other LOGIN")
    govern(cluster, measure="wall", per_query_limit="100 ms")
    app.execute(f"SELECT pg_sleep(0.2) {TAG}")
    quick = f"SELECT pg_sleep(0.0) {TAG}"
    assert_refused(app, "per_query_limit", quick)
    assert attempt(cluster.connect("other"), quick) is None
    assert attempt(cluster.connect(dbname="template1"), quick) is None


def test_recent_runs_weigh_most(cluster, app):
    govern(cluster, measure="wall")
    for seconds in ["0.0"] * 200 + ["0.05"] * 20:
        app.execute(f"SELECT pg_sleep({seconds}) {TAG}")
    # The plain mean is under 5 ms.
    assert pattern(cluster)["avg_wall_ms"] > 30


@pytest.mark.usefixtures("table")
def test_odd_patterns_do_not_skew_estimates_of_new_ones(cluster, app):
    govern(cluster, per_query_limit="2 s")
    app.execute(
        "CREATE FUNCTION slow() RETURNS bigint LANGUAGE plpgsql"
        " AS $$ BEGIN RETURN (SELECT count(*) FROM generate_series(1, 100000)); END $$"
    )
    for columns in range(10):
        app.execute(f"SELECT slow(){', now()' * columns} {TAG}")
    assert scalar(app, f"SELECT count(padding) FROM t {TAG}") == 20000


def test_a_plan_that_costs_nothing_is_still_estimated(cluster, app):
    govern(cluster, measure="wall", per_query_limit="100 ms")
    app.execute("SET cpu_tuple_cost = 0; SET cpu_operator_cost = 0")
    nap = f"SELECT pg_sleep(0.2) {TAG}"
    app.execute(nap)
    assert_refused(app, "per_query_limit", nap)


def test_the_penalty_of_a_disabled_plan_type_is_not_cost(cluster, app):
    app.execute("CREATE TABLE small AS SELECT 1; SET enable_seqscan = off")
    govern(cluster, per_query_limit="1 s")
    app.execute(f"SELECT * FROM small {TAG}")
    app.execute(TAGGED)
    assert counters(cluster, "admitted") == (2,)


PENALISED_TABLES = """
CREATE TABLE small AS SELECT generate_series(1, 10) a;
CREATE TABLE big AS SELECT generate_series(1, 200000) a;
ANALYZE small, big;
CREATE FUNCTION slow(int) RETURNS int COST 100000 LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
SET jit = off; SET enable_seqscan = off; SET enable_nestloop = off; SET enable_sort = off
"""


def test_a_limit_leaves_no_part_of_a_penalty_in_the_cost(cluster, app):
    app.execute(PENALISED_TABLES)
    govern(cluster, per_query_limit="5 s")
    for query in (
        "TABLE small UNION ALL TABLE small LIMIT 1",
        "SELECT 1 UNION ALL SELECT a FROM small LIMIT 2",
        "SELECT count(*) FROM (TABLE small UNION ALL TABLE small LIMIT 3 OFFSET 1) some_rows",
        "SELECT * FROM big a, big b LIMIT 1",
        "SELECT * FROM small s, LATERAL (SELECT * FROM small WHERE a > s.a ORDER BY a) l LIMIT 3",
        "SELECT (SELECT a FROM (TABLE small UNION ALL TABLE small) both_of LIMIT 1) FROM small",
        "SELECT * FROM small s WHERE a > (SELECT max(a) FROM small WHERE a < s.a) LIMIT 1",
    ):
        assert attempt(app, f"{query} {TAG}") is None, query


def test_a_huge_plan_is_refused_in_spite_of_penalties(cluster, app):
    app.execute(f"{PENALISED_TABLES}; SET statement_timeout = '10s'")
    govern(cluster, per_query_limit="5 s")
    for query in (
        "SELECT count(*) FROM big a, big b",
        "SELECT count(*) FROM big a, big b, big c LIMIT 1",
        "SELECT * FROM big a, big b ORDER BY a.a + b.a LIMIT 1",
        "SELECT (SELECT count(*) FROM big a, big b, big c) LIMIT 1",
        "SELECT sum(slow(a)) FROM big",
        "SELECT sum(slow(a)) FROM (TABLE big UNION ALL TABLE big) twice",
        """SELECT count(*) FROM big a, small b
           WHERE a.a = (SELECT count(*) FROM generate_series(1, 5000) g WHERE g < a.a + b.a)""",
        "SELECT * FROM big s WHERE a > (SELECT max(a) FROM big WHERE a < s.a)",
    ):
        assert_refused(app, "per_query_limit", f"{query} {TAG}")
