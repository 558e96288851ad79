"""A table without statistics is analyzed once, if a slow and frequent query reads it."""

from dataclasses import replace

from pg_test.harness import wait_until

from .callers import ENFORCE, SETTINGS, Caller
from .flips import RESTORE

ROWS = 100_000


def analyzed(cluster, table):
    return cluster.scalar("SELECT pg_stat_get_analyze_count(%s::regclass)", [table])


def test_only_what_a_slow_query_needs_is_analyzed(make_cluster):
    cluster = make_cluster({**SETTINGS, "traffic_control.protect": "warn"})
    quick = replace(RESTORE, name="quick", template="SELECT note FROM {s}.orders WHERE id = %(n)s")
    quick.create(cluster, 1000)
    RESTORE.create(cluster, ROWS)
    callers = [Caller(cluster, RESTORE, ROWS), Caller(cluster, quick)]

    def call_until(condition, what):
        wait_until(lambda: ([it.call() for it in callers], condition())[1], what)

    assert "orders_pkey" in callers[0].plan()
    call_until(
        lambda: "would have analyzed table restore.orders" in cluster.log_since(), "the warning"
    )
    assert analyzed(cluster, "restore.orders") == 0

    cluster.configure(ENFORCE)
    call_until(lambda: analyzed(cluster, "restore.orders"), "ANALYZE")
    call_until(lambda: "orders_account_idx" in callers[0].plan(), "the good plan")
    assert (analyzed(cluster, "restore.orders"), analyzed(cluster, "quick.orders")) == (1, 0)
