"""Whom the guard holds back, on a server that counts as one CPU.

On a busy machine it soon rests, so these tests look for what it does first.
"""

import os

import pytest

from pg_test.guard_cpu.hogs import HOGS, cpu_of, rows_of, start, stop
from pg_test.harness import Background, notices, wait_until
from pg_test.running.endless import LOOP, activity
from pg_test.running.helpers import light_traffic

SPIN = "SELECT spin({})"


@pytest.fixture(autouse=True)
def guarded(cluster):
    cluster.sql("""
        CREATE FUNCTION spin(steps int) RETURNS void LANGUAGE plpgsql
            AS $$ BEGIN FOR n IN 1..steps LOOP END LOOP; END $$
    """)
    cluster.set_policy([], [{"exempt": True, "tags": {"job": "free"}}], cpus=1, protect="cpu")


def state(cluster):
    [row] = cluster.view("cpu")
    return row


def paused_ms(cluster, statements):
    return sum(row["paused_ms"] for row in rows_of(cluster, statements))


def test_a_storm_takes_turns_only_once_something_else_needs_a_cpu(make_cluster):
    cluster = make_cluster({"traffic_control.protect": "cpu", "traffic_control.cpus": 1})
    hogs = start(cluster, comment="")
    wait_until(lambda: state(cluster)["wanted_by_heavy"] > HOGS - 1 and cpu_of(cluster, hogs) > 300)
    assert (state(cluster)["state"], paused_ms(cluster, hogs)) == ("idle", 0)

    with light_traffic(cluster):
        holding = wait_until(lambda: [it for it in [state(cluster)] if it["waiting"] >= HOGS - 2])[
            0
        ]
        assert (holding["state"], holding["turns"]) == ("holding", 1)
    wait_until(lambda: state(cluster)["state"] == "idle")
    assert paused_ms(cluster, hogs) > 0
    [guard] = cluster.view("guards", guard="cpu")
    events = cluster.view("events", reason="cpu", outcome="paused", budget=None)
    assert HOGS - 2 <= guard["actions"] == len(events) <= HOGS
    stop(cluster, hogs)


@pytest.mark.parametrize("comment", ["", "/*job=free*/"], ids=["lone", "exempt"])
def test_another_query_of_the_storms_own_workload_never_waits(cluster, comment):
    hogs = start(cluster, comment="")
    [lone] = start(cluster, 1, comment, LOOP if comment else SPIN.format(2_000_000_000))
    wait_until(lambda: paused_ms(cluster, hogs) > 100, timeout=60)
    assert activity(cluster, lone)["paused_ms"] == 0
    stop(cluster, hogs, [lone])


def test_connections_that_serve_quick_requests_make_way_but_never_pause(cluster):
    pool = [cluster.connect() for _ in range(HOGS)]
    for connection in pool * 20:
        connection.execute("SELECT 1")
    with light_traffic(cluster):
        hogs = [Background(connection, LOOP) for connection in pool]
        wait_until(lambda: all(os.sched_getscheduler(it.pid) == os.SCHED_BATCH for it in hogs))
        enough = cpu_of(cluster, hogs) + 300
        wait_until(lambda: cpu_of(cluster, hogs) > enough)
    assert paused_ms(cluster, hogs) == 0
    stop(cluster, hogs)


def test_it_rests_if_postgres_does_not_get_the_cpu_that_is_given_up(make_cluster):
    """The server is told of four CPUs and has one, as if other programs took the others."""
    one_cpu = ["taskset", "--cpu-list", str(max(os.sched_getaffinity(0)))]
    settings = {"traffic_control.protect": "cpu", "traffic_control.cpus": 4}
    cluster = make_cluster(settings, wrapper=one_cpu)
    hogs = start(cluster, 7, "")
    with light_traffic(cluster):
        wait_until(lambda: cluster.view("cpu", state="resting", waiting=0, turns=None))
    stop(cluster, hogs)


def test_a_statement_that_others_wait_for_does_not_make_way(cluster, app):
    app.execute("SELECT pg_advisory_lock(1)")
    with light_traffic(cluster):
        hogs = [Background(app, LOOP), *start(cluster, 3, "")]
        wait_until(lambda: os.sched_getscheduler(hogs[0].pid) == os.SCHED_BATCH)
        waiter = Background(cluster.connect(), "SELECT pg_advisory_lock(1)")
        wait_until(
            lambda: (
                [os.sched_getscheduler(it.pid) == os.SCHED_BATCH for it in hogs[:2]]
                == [False, True]
            )
        )
    stop(cluster, [waiter], hogs)


def test_warn_mode_only_warns(cluster, app):
    cluster.set_policy([], [], cpus=1, protect="cpu=warn")
    heard = notices(app)
    with light_traffic(cluster):
        hogs = start(cluster, 3, "", SPIN.format(2_000_000_000))
        wait_until(lambda: app.execute(SPIN.format(5_000_000)) and heard)
    assert [it["message_primary"] for it in heard] == [
        "Traffic Control: the cpu guard would have paused this statement"
    ]
    assert paused_ms(cluster, hogs) == 0
    assert {os.sched_getscheduler(it.pid) for it in hogs} == {os.sched_getscheduler(0)}
    stop(cluster, hogs)
