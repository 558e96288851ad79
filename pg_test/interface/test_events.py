"""The events view: who was refused, warned or cancelled, and why."""

import psycopg
import pytest

from pg_test.harness import hold_slot, refusal, scalar


def govern(cluster, **limits):
    cluster.set_policy([{"name": "jobs", **limits}], [{"budget": "jobs", "each": "tags.job"}])


def test_a_refusal_says_who_what_and_why(cluster, app):
    govern(cluster, mode="enforce", max_concurrency=1)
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


def test_the_last_thousand_are_kept_oldest_first(cluster, app):
    govern(cluster, mode="enforce", max_concurrency=0, refusal_delay=0)
    for number in range(1100):
        refusal(app, f"SELECT 1 /*job=a,n={number}*/")
    assert [int(event["tags"]["n"]) for event in cluster.view("events")] == list(range(100, 1100))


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
