"""Repeated refusals are slowed down, and the log is spared most of them.

Under `refusal_delay = FOREVER` the pause keeps doubling, so 40 paced refusals never end. That
lets these tests show that there was no pacing without putting a limit on time.
"""

import re
import time

import psycopg
import pytest

from pg_test.harness import attempt, notices, wait_until
from pg_test.one_budget import (
    FOREVER,
    RULE,
    TAGGED,
    assert_refused,
    budget,
    counters,
    govern,
    message,
)


def time_refusal(connection):
    start = time.monotonic()
    assert_refused(connection, "max_concurrency")
    return time.monotonic() - start


def test_the_pause_doubles_from_the_fourth_refusal_up_to_the_default_cap(cluster, app):
    govern(cluster, max_concurrency=0)
    for pause_ms in [0, 0, 0, 1, 2, 4, 8, 16, 32, 64, 100, 100]:
        assert time_refusal(app) >= pause_ms / 1000


@pytest.mark.parametrize("cap", [0, "2 ms"])
def test_refusal_delay_caps_the_pause(cluster, app, cap):
    govern(cluster, max_concurrency=0, refusal_delay=cap)
    for _ in range(40):
        assert_refused(app, "max_concurrency")
    assert counters(cluster, "refused") == (40,)


@pytest.mark.parametrize("healthy", ["SELECT 1", "SELECT 1 /*job='c'*/", "DO $$ BEGIN END $$"])
def test_a_pool_shared_with_healthy_traffic_is_never_paced(cluster, app, healthy):
    budgets = [budget(max_concurrency=0, refusal_delay=FOREVER), budget("c")]
    cluster.set_policy(budgets, [RULE, {"budget": "c", "tags": {"job": "c"}}])
    for _ in range(40):
        for _ in range(3):
            assert_refused(app, "max_concurrency")
        app.execute(healthy)
    assert counters(cluster, "refused") == (120,)


def test_transaction_control_and_set_do_not_end_a_streak(cluster, app):
    govern(cluster, max_concurrency=0)
    for _ in range(11):
        app.execute("BEGIN; SET work_mem = '8MB'")
        last = time_refusal(app)
        app.execute("ROLLBACK")
    assert last >= 0.1


def test_a_streak_belongs_to_one_connection(cluster):
    govern(cluster, max_concurrency=0, refusal_delay=FOREVER)
    for _ in range(15):
        with cluster.connect() as connection:
            for _ in range(3):
                assert_refused(connection, "max_concurrency")
    assert counters(cluster, "refused") == (45,)


def test_a_pause_yields_to_statement_timeout(cluster, app):
    govern(cluster, max_concurrency=0, refusal_delay=FOREVER)
    app.execute("SET statement_timeout = '100ms'")
    with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
        wait_until(lambda: attempt(app, TAGGED) is None)


def test_the_log_gets_ten_refusals_a_second_and_a_count_of_the_rest(cluster, app):
    budgets = [budget(max_concurrency=0, refusal_delay=0), budget("c", max_concurrency=0)]
    cluster.set_policy(budgets, [RULE, {"budget": "c", "tags": {"job": "c"}}])
    mark, start = cluster.log_mark(), time.monotonic()
    for _ in range(500):
        assert_refused(app, "max_concurrency")
    assert_refused(app, "max_concurrency", "SELECT /*job='c'*/", name="c")
    seconds = time.monotonic() - start

    log = cluster.log_since(mark)
    assert 10 <= log.count(message("max_concurrency")) <= 10 * (int(seconds) + 2)
    assert message("max_concurrency", "c") in log

    def all_are_accounted_for():
        assert_refused(app, "max_concurrency")
        log = cluster.log_since(mark)
        counted = sum(map(int, re.findall(r"LOG: +Traffic Control: \D*(\d+)", log)))
        return counted + log.count(message("max_concurrency")) == cluster.budget("b")["refused"]

    wait_until(all_are_accounted_for, "a count of the refusals that were not logged")


def test_clients_get_every_warning_that_the_log_does_not(cluster, app):
    govern(cluster, mode="warn", max_concurrency=0)
    received = notices(app)
    mark, start = cluster.log_mark(), time.monotonic()
    for _ in range(500):
        app.execute(TAGGED)
    seconds = time.monotonic() - start
    assert len(received) == 500
    assert (
        10 <= cluster.log_since(mark).count(message("max_concurrency")) <= 10 * (int(seconds) + 2)
    )


def test_other_errors_are_still_logged_during_a_storm(cluster, app):
    govern(cluster, max_concurrency=0, refusal_delay=0)
    mark = cluster.log_mark()
    for _ in range(50):
        assert_refused(app, "max_concurrency")
        with pytest.raises(psycopg.errors.DivisionByZero):
            app.execute("SELECT 1 / 0")
    log = cluster.log_since(mark)
    assert log.count("division by zero") == log.count("STATEMENT:  SELECT 1 / 0") == 50
