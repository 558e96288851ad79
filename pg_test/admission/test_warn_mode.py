"""In warn mode a budget says what it would do, and does none of it."""

import pytest
from psycopg.errors import DivisionByZero

from pg_test.harness import hold_slot, notices, scalar
from pg_test.one_budget import (
    FOREVER,
    RULE,
    SLOW_DRAIN,
    TAG,
    TAGGED,
    assert_refused,
    budget,
    counters,
    debt,
    govern,
    message,
)


def test_warn_is_the_default_mode(cluster, app):
    cluster.set_policy([{"name": "b", "max_concurrency": 0}], [RULE])
    assert scalar(app, TAGGED) == 1
    assert counters(cluster, "mode", "admitted", "warned", "refused") == ("warn", 1, 1, 0)


@pytest.mark.parametrize(
    ("limit", "value"), [("max_concurrency", 0), ("server_share", 0), ("reject_percent", 100)]
)
def test_the_warning_has_the_text_of_the_refusal(cluster, app, limit, value):
    govern(cluster, **{limit: value})
    refused = assert_refused(app, limit)
    govern(cluster, mode="warn", **{limit: value})
    received = notices(app)
    assert scalar(app, TAGGED) == 1
    [warning] = received
    assert (warning["severity"], warning["sqlstate"]) == ("WARNING", "01000")
    assert warning["message_primary"] == refused.message_primary
    assert warning["message_detail"] == refused.message_detail
    assert warning["message_hint"] == refused.message_hint


def test_a_warned_statement_adds_no_debt(cluster, app):
    govern(cluster, mode="warn", measure="wall", burst_limit="100 ms", **SLOW_DRAIN)
    app.execute(f"SELECT pg_sleep(0.2) {TAG}")
    before = debt(cluster)
    app.execute(f"SELECT pg_sleep(0.2) {TAG}")
    assert counters(cluster, "warned") == (1,)
    assert 190 < debt(cluster) <= before


def test_a_warned_statement_takes_no_slot(cluster, app):
    govern(cluster, mode="warn", max_concurrency=1)
    with hold_slot(cluster, TAG) as admitted, hold_slot(cluster, TAG):
        admitted.release()
        app.execute(TAGGED)
    assert counters(cluster, "admitted", "warned", "running") == (3, 1, 0)


def test_nothing_is_queued_or_paced(cluster, app):
    govern(cluster, mode="warn", max_concurrency=1, max_wait=FOREVER, refusal_delay=FOREVER)
    received = notices(app)
    with hold_slot(cluster, TAG):
        for _ in range(40):
            app.execute(TAGGED)
    assert len(received) == 40
    assert counters(cluster, "waited_ms") == (0,)


def test_cancel_after_only_warns(cluster, app):
    govern(cluster, mode="warn", cancel_after="20 ms")
    received = notices(app)
    assert scalar(app, f"SELECT 1 FROM pg_sleep(0.2) {TAG}") == 1
    assert [notice["message_primary"] for notice in received] == [message("cancel_after")]
    assert counters(cluster, "cancelled", "warned") == (0, 1)


def test_cancel_after_is_counted_for_a_statement_that_then_fails(cluster, app):
    govern(cluster, mode="warn", cancel_after="20 ms")
    with pytest.raises(DivisionByZero):
        app.execute(f"SELECT 1 / (count(*) - 1) FROM pg_sleep(0.1) {TAG}")
    assert counters(cluster, "cancelled", "warned") == (0, 1)
    [event] = cluster.view("events")
    assert (event["reason"], event["tags"]) == ("cancel_after", {"job": "b"})


def test_session_throttle_only_warns(cluster, app):
    # Enforced, these statements would take 1,000 s, or lose their connection.
    throttle = {"max_qps": 0.1, "sampling_duration": "20 s", "throttling_duration": "1 ms"}
    govern(cluster, mode="warn", session_throttle=throttle)
    received = notices(app)
    for _ in range(100):
        app.execute(TAGGED)
    assert {notice["message_primary"] for notice in received} == {message("session_throttle")}
    assert counters(cluster, "admitted", "waited_ms") == (100, 0)


def test_a_warning_budget_does_not_shield_from_an_enforcing_one(cluster, app):
    budgets = [budget("a", mode="warn", max_concurrency=0), budget(max_concurrency=0)]
    cluster.set_policy(budgets, [{**RULE, "budget": "a"}, RULE])
    assert_refused(app, "max_concurrency")
    assert counters(cluster, "admitted", of="a") == (0,)
