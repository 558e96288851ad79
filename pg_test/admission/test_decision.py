"""Each limit of a budget, their order, and what a refusal says."""

import re

import pytest

from pg_test.harness import attempt, hold_slot, notices, scalar, wait_until
from pg_test.one_budget import (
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

NAP = f"SELECT pg_sleep(0.3) {TAG}"


def test_a_budget_without_limits_admits_and_counts(cluster, app):
    govern(cluster)
    for _ in range(20):
        app.execute(TAGGED)
    assert counters(cluster, "admitted", "refused", "warned", "running") == (20, 0, 0, 0)


def test_max_concurrency(cluster, app):
    govern(cluster, max_concurrency=2)
    with hold_slot(cluster, TAG):
        with hold_slot(cluster, TAG):
            assert counters(cluster, "running") == (2,)
            refused = assert_refused(app, "max_concurrency")
            app.execute("SELECT 'untagged'")
        app.execute(TAGGED)
    assert (refused.severity, refused.sqlstate) == ("ERROR", "53000")
    assert "2" in refused.message_detail
    assert "Retry" in refused.message_hint
    assert counters(cluster, "admitted", "refused", "running") == (3, 1, 0)


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"max_concurrency": 0}, "max_concurrency"),
        ({"per_query_limit": 0}, "per_query_limit"),
        ({"server_share": 0}, "server_share"),
        ({"server_share": 50, "burst_limit": 0}, "burst_limit"),
    ],
)
@pytest.mark.parametrize("query", ["SELECT", "DO $$ BEGIN END $$"])
def test_zero_refuses_everything(cluster, app, limits, named, query):
    govern(cluster, **limits)
    assert "will not help" in assert_refused(app, named, f"{query} {TAG}").message_hint


def test_limits_are_checked_in_order(cluster, app):
    limits = {"reject_percent": 100, "per_query_limit": 0, "max_concurrency": 0, "server_share": 0}
    for first in list(limits):
        govern(cluster, **limits)
        assert_refused(app, first)
        del limits[first]


def test_a_refused_statement_does_nothing(cluster, app):
    app.execute("CREATE SEQUENCE s")
    govern(cluster, max_concurrency=0)
    assert_refused(app, "max_concurrency", f"SELECT nextval('s') {TAG}")
    assert scalar(app, "SELECT nextval('s')") == 1


def test_a_savepoint_recovers_from_a_refusal(cluster, app):
    govern(cluster, max_concurrency=0)
    app.execute("BEGIN; CREATE TABLE kept AS SELECT 7; SAVEPOINT s")
    assert_refused(app, "max_concurrency")
    app.execute("ROLLBACK TO s; COMMIT")
    assert scalar(app, "TABLE kept") == 7


def test_debt_past_the_burst_limit_is_kept_and_refusals_are_free(cluster, app):
    govern(cluster, measure="wall", burst_limit="100 ms", **SLOW_DRAIN)
    app.execute(NAP)
    [bucket] = cluster.view("buckets")
    assert bucket["debt_ms"] > 290
    assert (bucket["key"], bucket["burst_limit_ms"]) == (None, 100)
    assert bucket["empty_in_ms"] == pytest.approx(bucket["debt_ms"] * 10_000, rel=0.01)
    for _ in range(8):
        refused = assert_refused(app, "server_share")
    assert re.search(r"Estimated .* 100 ms burst limit", refused.message_detail)
    assert re.match(r"Retry in \d", refused.message_hint)
    assert debt(cluster) <= bucket["debt_ms"]


def test_debt_drains_at_the_share(cluster, app):
    govern(cluster, measure="wall", server_share=25, burst_limit="100 ms")
    start = cluster.scalar("SELECT clock_timestamp()")
    app.execute(NAP)
    wait_until(lambda: attempt(app, TAGGED) is None)
    # 200 ms over the limit, at a quarter of one CPU.
    assert (cluster.scalar("SELECT clock_timestamp()") - start).total_seconds() >= 0.78
    wait_until(lambda: debt(cluster) == 0)


def test_an_estimate_that_can_never_fit_names_burst_limit(cluster, app):
    govern(cluster, measure="wall")
    app.execute(NAP)
    govern(cluster, measure="wall", server_share=50, burst_limit="100 ms")
    assert "will not help" in assert_refused(app, "burst_limit", NAP).message_hint


def test_without_burst_limit_an_empty_bucket_admits_any_one_statement(cluster, app):
    govern(cluster, measure="wall")
    app.execute(NAP)
    govern(cluster, measure="wall", **SLOW_DRAIN)
    cluster.sql("SELECT traffic_control.reset('b')")
    app.execute(NAP)
    assert_refused(app, "server_share", NAP)


def test_the_estimate_is_reserved_and_then_replaced_by_real_use(cluster, app):
    govern(cluster, measure="wall")
    template = "SELECT pg_sleep(SECONDS), {block}"
    with hold_slot(cluster, TAG, template=template.replace("SECONDS", "1.0")):
        pass
    [pattern] = cluster.view("patterns", username="app")
    govern(cluster, measure="wall", burst_limit="1 min", **SLOW_DRAIN)
    cluster.sql("SELECT traffic_control.reset('b')")
    with hold_slot(cluster, TAG, template=template.replace("SECONDS", "0.0")) as slot:
        assert debt(cluster) == pytest.approx(pattern["avg_wall_ms"], rel=0.05)
    assert debt(cluster) <= slot.statement.elapsed * 1000 + 10


def test_one_refusal_takes_nothing_from_other_budgets(cluster, app):
    roomy = {"max_concurrency": 1, "burst_limit": "1 min", **SLOW_DRAIN}
    budgets = [budget("a", **roomy), budget(max_concurrency=0), budget("c", **roomy)]
    cluster.set_policy(budgets, [{**RULE, "budget": name} for name in "abc"])
    assert_refused(app, "max_concurrency")
    for name in "ac":
        assert counters(cluster, "admitted", "refused", "running", of=name) == (0, 0, 0)
        assert debt(cluster, name) == 0


def test_warning_threshold_warns_before_the_limit_refuses(cluster, app):
    govern(cluster, max_concurrency=4, warning_threshold=70)
    received = notices(app)
    app.execute(TAGGED)
    assert received == []
    with hold_slot(cluster, TAG), hold_slot(cluster, TAG):
        app.execute(TAGGED)
    [warning] = received
    assert (warning["severity"], warning["sqlstate"]) == ("WARNING", "01000")
    assert "max_concurrency" in warning["message_primary"]
    assert counters(cluster, "admitted", "warned", "refused") == (4, 1, 0)


def test_mode_off_does_nothing(cluster, app):
    govern(cluster, mode="off", max_concurrency=0)
    received = notices(app)
    app.execute(TAGGED)
    assert received == []
    assert counters(cluster, "refused", "warned") == (0, 0)


@pytest.mark.parametrize("percent", [0, 30, 100])
def test_reject_percent(cluster, app, percent):
    govern(cluster, reject_percent=percent, refusal_delay=0)
    refusals = [refused for _ in range(1000) if (refused := attempt(app, TAGGED))]
    # Six standard deviations at 30%.
    assert len(refusals) == pytest.approx(percent * 10, abs=87 if percent == 30 else 0)
    assert all(refused.message_primary == message("reject_percent") for refused in refusals)
    assert counters(cluster, "admitted", "refused") == (1000 - len(refusals), len(refusals))


def test_connections_do_not_share_a_random_sequence(cluster):
    govern(cluster, reject_percent=50, refusal_delay=0)
    first, second = (
        [attempt(connection, TAGGED) is None for _ in range(64)]
        for connection in (cluster.connect(), cluster.connect())
    )
    assert first != second
