"""The events view: who was refused, warned or cancelled, and why."""

import psycopg
import pytest

from pg_test.harness import hold_slot, notices, refusal, scalar


def govern(cluster, **limits):
    cluster.set_policy([{"name": "jobs", **limits}], [{"budget": "jobs", "each": "tags.job"}])


def test_a_refusal_says_who_what_and_why(cluster, app):
    govern(cluster, mode="enforce", max_concurrency=1)
    app.execute("SET application_name = shop")
    statement = "SELECT 1 /*job='report',tenant=7*/"
    query_id = scalar(app, "SELECT query_id FROM traffic_control.explain(%s)", [statement])
    with hold_slot(cluster, "/*job='report'*/"):
        before = cluster.scalar("SELECT clock_timestamp()")
        refusal(app, statement)
        after = cluster.scalar("SELECT clock_timestamp()")
    [event] = cluster.view("events")
    assert before <= event.pop("at") <= after
    assert event == {
        "pid": app.info.backend_pid,
        "budget": "jobs",
        "key": "report",
        "outcome": "refused",
        "reason": "max_concurrency",
        "value": 1,
        "threshold": 1,
        "username": "app",
        "query_id": query_id,
        "tags": {"job": "report", "tenant": "7"},
        "application_name": "shop",
        "database": "postgres",
        "query": "SELECT ?",
    }


def test_a_warning_is_an_event_and_an_admission_is_not(cluster, app):
    govern(cluster, max_concurrency=1)
    with hold_slot(cluster, "/*job=a*/"):
        app.execute("SELECT 1 /*job=b*/")
        app.execute("SELECT 1 /*job=a*/")
    assert [(e["outcome"], e["key"]) for e in cluster.view("events")] == [("warned", "a")]


def test_a_cancel_has_its_times_in_milliseconds(cluster, app):
    govern(cluster, mode="enforce", cancel_after="50ms")
    with pytest.raises(psycopg.errors.QueryCanceled):
        app.execute("SELECT pg_sleep(60) /*job=a*/")
    [event] = cluster.view("events")
    assert (event["outcome"], event["reason"]) == ("cancelled", "cancel_after")
    assert event["threshold"] == 50 <= event["value"] < 60_000
    assert event["query"] == "SELECT pg_sleep(?)"


def test_a_warning_in_the_log_says_which_statement_it_was_for(cluster):
    govern(cluster, max_concurrency=0, cancel_after="5ms")
    app, mark = cluster.connect(application_name="shop"), cluster.log_mark()
    heard = notices(app)
    app.execute("SELECT 'secret', pg_sleep(0.02) /*job=a*/")
    events = cluster.view("events")
    assert [event["reason"] for event in events] == ["max_concurrency", "cancel_after"]
    assert [event["query"] for event in events] == ["SELECT ?, pg_sleep(?)"] * 2
    subject = (
        'User "app", database "postgres", application "shop", tags {"job":"a"},'
        f" query id {events[0]['query_id']}, statement: SELECT ?, pg_sleep(?)\n"
    )
    log = cluster.log_since(mark)
    assert log.count(subject) == 2
    assert "secret" not in log
    assert len(heard) == 2
    assert "pg_sleep" not in str(heard)


def test_the_last_thousand_are_kept_oldest_first(cluster, app):
    govern(cluster, mode="enforce", max_concurrency=0, refusal_delay=0)
    for number in range(1100):
        refusal(app, f"SELECT 1 /*job=a,n={number}*/")
    assert [int(event["tags"]["n"]) for event in cluster.view("events")] == list(range(100, 1100))
    assert counts(cluster) == {("jobs", "refused", "max_concurrency"): 1100}


def counts(cluster):
    rows = cluster.view("event_counts")
    return {(row["budget"], row["outcome"], row["reason"]): row["events"] for row in rows}


def test_counts_go_with_a_reset_or_their_budget(cluster, app):
    budgets = [
        {"name": "closed", "mode": "enforce", "max_concurrency": 0},
        {"name": "watched", "max_concurrency": 0, "cancel_after": "5ms"},
    ]
    cluster.set_policy(budgets, [{"budget": b["name"], "tags": {"b": b["name"]}} for b in budgets])
    refusal(app, "SELECT 1 /*b=closed*/")
    for _ in range(2):
        app.execute("SELECT pg_sleep(0.02) /*b=watched*/")
    watched = {("watched", "warned", reason): 2 for reason in ("max_concurrency", "cancel_after")}
    assert counts(cluster) == watched | {("closed", "refused", "max_concurrency"): 1}
    cluster.sql("SELECT traffic_control.reset('closed')")
    assert counts(cluster) == watched
    refusal(app, "SELECT 1 /*b=closed*/")
    cluster.set_policy(budgets[:1])
    assert counts(cluster) == {("closed", "refused", "max_concurrency"): 1}
    cluster.sql("SELECT traffic_control.reset()")
    assert counts(cluster) == {}


def test_events_outlive_their_budget_and_connection(cluster, app):
    govern(cluster, mode="enforce", max_concurrency=0)
    refusal(app, "SELECT 1 /*job=a*/")
    app.close()
    cluster.set_policy([{"name": "another"}])
    assert [event["budget"] for event in cluster.view("events")] == ["jobs"]


def test_odd_and_oversized_tags_do_not_break_the_view(cluster, app):
    govern(cluster, mode="enforce", max_concurrency=0)
    refusal(app, "SELECT 1 /*job='%22o%27n%5Ceil%22%0A%E6%97%A5'*/")
    refusal(app, f"SELECT 1 /*job=a,zzz='{'日' * 5000}'*/")
    refusal(app, "SELECT 1 /*job='nul%00%FF'*/")
    odd, oversized, undecodable = cluster.view("events")
    assert odd["key"] == odd["tags"]["job"] == '"o\'n\\eil"\n日'
    assert oversized["tags"]["job"] == "a"
    assert undecodable["tags"]["job"].startswith("nul")
