"""Code that starts again whenever an interrupt is pending gets to its end."""

import pytest

from pg_test.harness import Background, scalar
from pg_test.one_budget import TAG, govern
from pg_test.running.helpers import compile_c, light_traffic


@pytest.fixture
def restarts(cluster):
    compile_c("restarts")
    cluster.configure({"statement_timeout": "30s"})
    cluster.sql("CREATE FUNCTION restarts(int, bool) RETURNS int LANGUAGE c AS 'restarts'")


def is_never_interrupted(connection):
    # Postgres has interrupts of its own, but few.
    return any(scalar(connection, f"SELECT restarts(60, false) {TAG}") == 0 for _ in range(3))


def test_no_interrupt_comes_with_nothing_to_govern_or_with_bypass(cluster, app, restarts):
    assert is_never_interrupted(app)
    govern(cluster, priority="low", wal_rate="1GB/s")
    assert scalar(app, "SELECT restarts(20, true)") > 0
    assert is_never_interrupted(cluster.admin)
    cluster.set_policy([], [])
    assert is_never_interrupted(app)


@pytest.mark.parametrize("holds_off", [True, False])
def test_an_extension_gets_past_ticks_making_way_and_prods(cluster, app, restarts, holds_off):
    govern(cluster, priority="low", wal_rate="1GB/s")
    with light_traffic(cluster):
        [row] = Background(app, f"SELECT restarts(40, {holds_off}) {TAG}").result()
    assert row["restarts"] > 0


def test_it_gets_past_somebody_who_keeps_reading_usage(cluster, app, restarts):
    statement = Background(app, "SELECT restarts(100, true)")
    for _ in range(1000):
        cluster.sql("SELECT count(*), pg_sleep(0.02) FROM traffic_control.usage")
        if statement.done():
            statement.result()
            return
    pytest.fail("it did not end")


@pytest.mark.parametrize("protect", ["off", "on"])
def test_a_long_text_goes_into_an_spgist_index(cluster, app, protect):
    cluster.set_policy(protect=protect)
    app.execute("CREATE TABLE texts (t text); CREATE INDEX ON texts USING spgist (t)")
    with light_traffic(cluster):
        Background(app, "INSERT INTO texts VALUES (repeat('x', 500000))").result()
