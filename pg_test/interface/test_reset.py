"""reset(): clearing debts, counters, patterns and events."""

import psycopg
import pytest

from pg_test.harness import Background, hold_slot, refusal

COUNTERS = ("admitted", "refused", "warned", "cancelled", "used_ms", "waited_ms")
# Drains so slowly that one short sleep fills the bucket for a minute or more.
TINY = {"mode": "enforce", "measure": "wall", "server_share": 0.01}


def set_budgets(cluster, **budgets):
    cluster.set_policy(
        [{"name": name, **limits} for name, limits in budgets.items()],
        [{"budget": name, "tags": {"job": name}} for name in budgets],
        cpus=1,
    )


def exhaust(connection, job):
    connection.execute(f"SELECT pg_sleep(0.05) /*job={job}*/")
    refusal(connection, f"SELECT 1 /*job={job}*/")


def test_with_a_name_it_clears_that_budget_alone(cluster, app):
    set_budgets(cluster, a=TINY, b=TINY)
    exhaust(app, "a")
    exhaust(app, "b")
    other = cluster.budget("b")
    cluster.sql("SELECT traffic_control.reset('a')")

    assert [cluster.budget("a")[counter] for counter in COUNTERS] == [0] * len(COUNTERS)
    assert cluster.budget("b") == other
    assert len(cluster.view("events")) == 2
    assert cluster.view("patterns", username="app")
    app.execute("SELECT 1 /*job=a*/")
    refusal(app, "SELECT 1 /*job=b*/")


def test_without_a_name_it_clears_everything(cluster, app):
    set_budgets(cluster, a=TINY, b=TINY)
    exhaust(app, "a")
    exhaust(app, "b")
    assert cluster.view("patterns", username="app")
    cluster.sql("SELECT traffic_control.reset()")

    assert not any(row[counter] for row in cluster.view("budgets") for counter in COUNTERS)
    assert cluster.view("patterns", username="app") == []
    assert cluster.view("events") == []
    app.execute("SELECT 1 /*job=a*/")
    app.execute("SELECT 1 /*job=b*/")


def test_it_clears_every_bucket_of_a_budget(cluster, app):
    cluster.set_policy([{"name": "jobs", **TINY}], [{"budget": "jobs", "each": "tags.job"}], cpus=1)
    exhaust(app, "a")
    exhaust(app, "b")
    cluster.sql("SELECT traffic_control.reset('jobs')")
    assert not any(bucket["debt_ms"] for bucket in cluster.view("buckets"))


@pytest.mark.parametrize("argument", ["", "'a'"])
def test_running_statements_keep_their_slots(cluster, app, argument):
    set_budgets(cluster, a={"mode": "enforce", "max_concurrency": 1})
    with hold_slot(cluster, "/*job=a*/"):
        cluster.sql(f"SELECT traffic_control.reset({argument})")
        assert cluster.budget("a")["running"] == 1
        refusal(app, "SELECT 1 /*job=a*/")
    assert cluster.budget("a")["running"] == 0
    app.execute("SELECT 1 /*job=a*/")


def test_a_running_statement_takes_back_no_estimate_that_was_cleared(cluster, app):
    set_budgets(cluster, a={**TINY, "burst_limit": "1 h"})
    costly = "SELECT {block}, (SELECT count(*) FROM t a, t b WHERE now() < '2000-01-01')"
    app.execute("CREATE TABLE t AS SELECT generate_series(1, 100000); ANALYZE t; SET jit = off")
    other = cluster.connect()
    with hold_slot(cluster, "/*job=a*/", app, costly):
        assert cluster.view("buckets")[0]["debt_ms"] > 60_000
        cluster.sql("SELECT traffic_control.reset('a')")
        other.execute("SELECT pg_sleep(0.1) /*job=a*/")
    assert cluster.view("buckets")[0]["debt_ms"] > 90


def test_a_debt_that_does_not_drain_is_never_empty(cluster, app):
    set_budgets(cluster, a=TINY)
    exhaust(app, "a")
    set_budgets(cluster, a={**TINY, "server_share": 0})
    assert cluster.view("buckets")[0]["empty_in_ms"] == float("inf")


def test_it_lets_in_a_statement_that_waits_for_capacity(cluster, app):
    set_budgets(cluster, a={**TINY, "max_wait": "1h"})
    app.execute("SELECT pg_sleep(0.05) /*job=a*/")
    waiter = Background(app, "SELECT 1 AS one /*job=a*/")
    cluster.wait_for_budget("a", waiting=1)
    cluster.sql("SELECT traffic_control.reset('a')")
    assert waiter.result() == [{"one": 1}]


def test_an_unknown_name_is_an_error_and_clears_nothing(cluster, app):
    set_budgets(cluster, a=TINY)
    exhaust(app, "a")
    with pytest.raises(psycopg.errors.UndefinedObject, match='"typo" does not exist'):
        cluster.sql("SELECT traffic_control.reset('typo')")
    assert cluster.budget("a")["refused"] == 1
