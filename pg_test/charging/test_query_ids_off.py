"""With `compute_query_id = off`, patterns are told apart by their text without literals."""

import pytest

from pg_test.harness import attempt, refusal
from pg_test.jobs import CLOSED, exceeded, limit_jobs


@pytest.fixture(autouse=True)
def _burn(app):
    app.execute(
        "CREATE FUNCTION burn(n int) RETURNS bigint LANGUAGE sql"
        " AS 'SELECT count(*) FROM generate_series(1, n)'"
    )


def test_patterns_are_still_learned_one_by_one(cluster, app):
    cluster.configure({"compute_query_id": "off"})
    limit_jobs(cluster, web={"per_query_limit": "10ms"})
    app.execute("SELECT 1; SELECT burn(500000) /*job=web*/")
    error = refusal(app, "SELECT burn(500001) /*job=web,request=2*/")
    assert error.message_primary == exceeded("web", "per_query_limit")
    assert attempt(app, "SELECT abs(500000) /*job=web*/") is None
    assert cluster.view("events")[-1]["query_id"] is None


def test_query_id_rules_match_only_while_ids_are_computed(cluster, app):
    cluster.sql("SELECT traffic_control.reset()")
    app.execute("SELECT burn(100000)")
    [pattern] = cluster.view("patterns", username="app")
    cluster.set_policy(
        [{"name": "by id", "mode": "enforce", **CLOSED}],
        [{"budget": "by id", "query_id": pattern["query_id"]}, {"budget": "by id", "query_id": 0}],
    )
    for setting in ("auto", "off", "on"):
        cluster.configure({"compute_query_id": setting})
        assert (attempt(app, "SELECT burn(1)") is None) == (setting == "off")


def test_ids_come_back_on_a_server_that_started_without_them(make_cluster):
    cluster = make_cluster({"compute_query_id": "off"})
    limit_jobs(cluster, report=CLOSED)
    app = cluster.connect()
    for setting in ("off", "auto"):
        cluster.configure({"compute_query_id": setting})
        refusal(app, "SELECT 1 /*job=report*/")
        refusal(app, "VACUUM /*job=report*/")
    have_ids = [event["query_id"] is not None for event in cluster.view("events")]
    assert have_ids == [False, False, True, True]
