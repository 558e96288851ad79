"""A pattern refused on its estimate gets a bounded chance to show that it has become cheap."""

import time

import pytest

from pg_test.harness import attempt, notices, scalar, wait_until
from pg_test.one_budget import RULE, TAG, assert_refused, budget, message

NAP = f"SELECT nap() {TAG}"
LIMIT = {"measure": "wall", "per_query_limit": "300 ms"}


@pytest.fixture
def app(cluster, app):
    """A connection whose nap() counts its runs, and sleeps for the setting `test.seconds`."""
    app.execute(
        "CREATE SEQUENCE runs; CREATE TABLE t (a int); SET test.seconds = 0.45;"
        "CREATE FUNCTION nap() RETURNS int LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('runs');"
        " PERFORM pg_sleep(current_setting('test.seconds')::float8); RETURN 1; END $$"
    )
    return app


def teach_then_limit(cluster, app, query, limits=LIMIT, probe_interval="200ms"):
    cluster.set_policy([budget(measure="wall")], [RULE])
    app.execute(query)
    cluster.set_policy([budget(**limits)], [RULE], probe_interval=probe_interval)


def runs(cluster):
    return cluster.scalar("SELECT last_value FROM runs")


@pytest.mark.parametrize(
    ("limits", "limit"),
    [
        (LIMIT, "per_query_limit"),
        ({"measure": "wall", "server_share": 100, "burst_limit": "300 ms"}, "burst_limit"),
    ],
)
def test_a_pattern_that_became_cheap_gets_back_in(cluster, app, limits, limit):
    teach_then_limit(cluster, app, NAP, limits)
    app.execute("SET test.seconds = 0")
    start = time.monotonic()
    assert_refused(app, limit, NAP)
    wait_until(lambda: attempt(app, NAP) is None)
    assert time.monotonic() - start >= 0.19

    # The probe replaced the averages, so that the very next statements pass too.
    for _ in range(5):
        app.execute(NAP)
    assert runs(cluster) == 7


def test_a_probe_that_outruns_the_limit_is_refused_and_rolled_back(cluster, app):
    insert = f"INSERT INTO t SELECT CASE n WHEN 2 THEN nap() END FROM generate_series(1, 2) n {TAG}"
    teach_then_limit(cluster, app, insert, probe_interval="500ms")
    app.execute("SET test.seconds = 600; SET statement_timeout = '20s'")
    start = time.monotonic()
    while runs(cluster) < 3:
        assert time.monotonic() - start < 30, "no probes were let through"
        assert attempt(app, insert).message_primary == message("per_query_limit")
    assert time.monotonic() - start >= 1
    assert scalar(app, "SELECT count(*) FROM t") == 2


def test_a_probe_is_stopped_by_its_cpu_time(cluster, app):
    huge = (
        f"SELECT count(*) FROM (SELECT nextval('runs'), generate_series(1, 1000000000000)) s {TAG}"
    )
    cluster.set_policy([budget(per_query_limit="100 ms")], [RULE], probe_interval="100ms")
    app.execute("SET statement_timeout = '20s'")
    assert_refused(app, "per_query_limit", huge)
    wait_until(lambda: assert_refused(app, "per_query_limit", huge) and runs(cluster) > 1)
    assert cluster.budget("b")["used_ms"] >= 90


@pytest.mark.parametrize(
    ("query", "limits", "probe_interval"),
    [
        pytest.param(NAP, LIMIT, "0", id="probes off"),
        pytest.param(NAP, {**LIMIT, "per_query_limit": 0}, "50ms", id="limit of 0"),
        pytest.param(f"DO $$ BEGIN PERFORM nap(); END $$ {TAG}", LIMIT, "50ms", id="utility"),
    ],
)
def test_what_is_never_probed(cluster, app, query, limits, probe_interval):
    teach_then_limit(cluster, app, query, limits, probe_interval)
    app.execute("SET test.seconds = 0")
    for _ in range(14):
        assert_refused(app, "per_query_limit", query)
    assert runs(cluster) == 1


def test_a_probe_gets_no_warning_about_its_estimate(cluster, app):
    teach_then_limit(cluster, app, NAP, {**LIMIT, "warning_threshold": 50})
    app.execute("SET test.seconds = 0")
    received = notices(app)
    assert_refused(app, "per_query_limit", NAP)
    wait_until(lambda: attempt(app, NAP) is None)
    assert received == []
