"""Checkpoints come by signal, at any moment. Neither a statement nor the server log shows it."""

import time
from pathlib import Path

from pg_test.harness import Background, hold_slot, notices, scalar, wait_until
from pg_test.harness.compiler import build_c
from pg_test.one_budget import RULE, TAG, budget, govern, message
from pg_test.running.endless import LOOP, activity, cancel


def test_each_lock_wait_is_logged_once(cluster, app):
    cluster.configure({"log_lock_waits": True, "deadlock_timeout": "10ms"})
    # Under a rate, a statement that sleeps is prodded most often.
    govern(cluster, wal_rate="1GB/s", measure="wall")
    mark = cluster.log_mark()
    for _ in range(2):
        with hold_slot(cluster, TAG, app):
            enough = cluster.budget("b")["used_ms"] + 200
            wait_until(lambda enough=enough: cluster.budget("b")["used_ms"] > enough)
    log = cluster.log_since(mark)
    assert (log.count("still waiting for"), log.count(" acquired ")) == (2, 2)


def test_a_sleep_in_a_library_is_not_cut_short(make_cluster):
    build_c(Path(__file__).with_name("nap.c"))
    # On a server of its own, nothing else signals the backend.
    cluster = make_cluster({"autovacuum": False})
    cluster.sql("CREATE FUNCTION nap(int) RETURNS bool LANGUAGE c AS 'nap'")
    app = cluster.connect()
    app.execute("SELECT nap(0)")
    # A prod may be on its way as a sleep begins.
    assert any(scalar(app, "SELECT nap(400)") for _ in range(3))


def test_a_vacuum_that_makes_way_keeps_its_cost_delay(cluster, app):
    """Its settings ask for about a second of naps, and it works for some ticks between them."""
    app.execute("CREATE TABLE big AS SELECT generate_series(1, 500000)")
    app.execute("SET vacuum_cost_delay = 100; SET vacuum_cost_limit = 2000")
    app.execute("SET vacuum_cost_page_dirty = 0; SET statement_timeout = '1min'")
    govern(cluster, priority="low")
    other = cluster.connect()
    vacuum = Background(app, f"VACUUM (DISABLE_PAGE_SKIPPING) big, big, big, big {TAG}")
    naps = "SELECT wait_event = 'VacuumDelay' FROM pg_stat_activity WHERE pid = %s"
    napped = 0.0
    while not vacuum.done():
        began = time.monotonic()
        other.execute("SELECT 'a short statement to make way for'")
        time.sleep(0.01)
        if cluster.scalar(naps, [vacuum.pid]):
            napped += time.monotonic() - began
    vacuum.result()
    assert napped > 0.5


def test_a_checkpoint_among_warnings_loses_none_and_leaves_the_timer_set(cluster, app):
    names = [f"w{n}" for n in range(8)]
    budgets = [budget(name, mode="warn", max_concurrency=0) for name in names]
    budgets.append(budget(cancel_after="20ms"))
    cluster.set_policy(budgets, [{**RULE, "budget": it["name"]} for it in budgets])
    cluster.configure({"traffic_control.inject_fault": "pauses"})
    heard = notices(app)
    for _ in range(5):
        heard.clear()
        error = Background(app, f"{LOOP} {TAG}").error()
        assert error.diag.message_primary == message("cancel_after")
        assert len(heard) == len(names)


def test_forced_pauses_do_happen(cluster, app):
    """Comparisons with stock Postgres rely on them, and no counter shows them."""
    cluster.configure({"traffic_control.inject_fault": "pauses"})
    statement = Background(app, LOOP)
    wait_until(lambda: activity(cluster, statement)["paused_ms"] > 0)
    cancel(cluster, statement)
