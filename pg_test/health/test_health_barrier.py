"""What statements and cooperative jobs see of a metric, here one that the test sets at will."""

import re
from itertools import pairwise

import psycopg
import pytest

from pg_test.harness import Background, attempt, notices, refusal, scalar, wait_until
from pg_test.metrics import BATCH, check, wait_for_error, wait_for_value, watch

WAIT = "SELECT traffic_control.wait('batch')"


@pytest.fixture
def dial(cluster):
    """Puts a threshold of 10 on the metric `dial`, and returns a function that turns it."""
    cluster.sql("CREATE TABLE dial AS SELECT 0 AS n; GRANT SELECT ON dial TO PUBLIC")

    def install(budget=None, **settings):
        custom = [{"name": "dial", "query": "SELECT n FROM dial"}]
        watch(cluster, {"dial": 10}, budget, custom_metrics=custom, **settings)
        return turn

    def turn(value):
        cluster.sql("UPDATE dial SET n = %s", [value])
        if value is None:
            wait_for_error(cluster, "dial", "null")
        else:
            wait_for_value(cluster, "dial", lambda seen: seen == value)

    return install


def test_a_refusal_names_metric_value_threshold_and_age(cluster, app, dial):
    turn = dial()
    turn(10)
    assert attempt(app, BATCH) is None
    turn(42)
    error = refusal(app, BATCH)
    assert error.message_primary == 'Traffic Control: budget "batch" exceeded dial'
    assert re.search(r"\b42\b.*\b10\b", error.message_detail)
    assert re.search(r"[\d.]+ (us|ms|s) (ago|old)", error.message_detail)
    assert attempt(app, "SELECT 1") is None
    [event] = cluster.view("events")
    assert (event["reason"], event["value"], event["threshold"]) == ("dial", 42, 10)


def test_warn_mode_warns_and_check_still_says_no(app, dial):
    dial({"mode": "warn"})(42)
    received = notices(app)
    assert scalar(app, BATCH) == 1
    assert [notice["message_primary"][-13:] for notice in received] == ["exceeded dial"]
    expected = {"ok": False, "reason": "dial", "value": 42, "threshold": 10, "retry_after_ms": 50}
    assert check(app) == expected


@pytest.mark.parametrize(("on_stale", "admitted"), [("allow", True), ("refuse", False)])
def test_on_stale_decides_when_there_is_no_sample(app, dial, on_stale, admitted):
    turn = dial({"on_stale": on_stale})
    turn(0 if on_stale == "refuse" else 42)
    turn(None)
    assert (attempt(app, BATCH) is None) == admitted
    assert check(app)["ok"] == admitted


def test_waiting_ends_at_the_deadline(app, dial):
    dial({"max_wait": "100ms"})(42)
    assert refusal(app, BATCH).message_primary.endswith("exceeded dial")
    assert scalar(app, "SELECT traffic_control.wait('batch', '100 ms')") is False


@pytest.mark.parametrize("query", [BATCH, WAIT], ids=["barrier", "wait"])
def test_waiters_are_released_one_by_one(cluster, dial, query):
    turn = dial({"max_wait": "1min"}, sample_interval="200ms")
    turn(42)
    timed = f"{query} AS go, clock_timestamp() AS at"
    waiters = [Background(cluster.connect(), timed) for _ in range(6)]
    asleep = "SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Extension' AND pid = ANY(%s)"
    wait_until(lambda: len(cluster.sql(asleep, [[it.pid for it in waiters]])) == 6, "six waiters")
    recovery = cluster.scalar("SELECT clock_timestamp()")
    turn(0)
    assert all(waiter.result()[0]["go"] for waiter in waiters)
    times = sorted(waiter.result()[0]["at"] for waiter in waiters)
    assert (times[-1] - recovery).total_seconds() > 0.5
    assert sum((b - a).total_seconds() > 0.03 for a, b in pairwise(times)) >= 3


@pytest.mark.parametrize("function", ["check", "wait"])
def test_an_unknown_budget_is_an_error(app, function):
    with pytest.raises(psycopg.Error, match='budget "nope" does not exist'):
        app.execute(f"SELECT traffic_control.{function}('nope')")


def test_an_unknown_metric_is_inert_and_reported(cluster, app):
    mark = cluster.log_mark()
    watch(cluster, {"replication_lagg": "5s"}, {"on_stale": "refuse"})
    assert attempt(app, BATCH) is None
    assert "replication_lagg" in cluster.budget("batch")["problem"]
    assert "replication_lagg" in cluster.view("rules")[0]["problem"]
    assert "replication_lagg" in cluster.log_since(mark)
