"""Long statements take turns on a server that counts as one CPU, and so has two turns at most."""

import os
import re
from pathlib import Path

import pytest

from pg_test.guard_cpu.hogs import HOGS, cpu_of, start, stop, wait_until_they_take_turns
from pg_test.harness import Background, hold_slot, scalar, wait_until
from pg_test.one_budget import RULE, TAG, TAGGED, budget, counters, govern, kernel_cpu_ms
from pg_test.running.endless import ENDLESS, activity, cancel, prepare
from pg_test.running.helpers import compile_c


@pytest.mark.parametrize(
    "limits",
    [{"priority": "normal"}, {"priority": "low"}, {"server_share": 100, "burst_limit": "1h"}],
)
def test_long_statements_take_turns_and_none_is_refused(cluster, app, limits):
    govern(cluster, **limits)
    hogs = start(cluster)
    wait_until_they_take_turns(cluster, hogs, "priority")
    assert scalar(app, TAGGED) == 1
    assert counters(cluster, "refused", "running") == (0, HOGS)
    stop(cluster, hogs)


@pytest.mark.parametrize(
    "limits",
    [
        {"priority": "high"},
        {"max_concurrency": 10},
        {"server_share": 100, "overrun": "allow", "burst_limit": "1h"},
        {"priority": "low", "mode": "warn"},
    ],
)
def test_others_never_wait_for_one(cluster, limits):
    govern(cluster, **limits)
    hogs = start(cluster, 4)
    wait_until(lambda: all(activity(cluster, hog)["cpu_ms"] > 40 for hog in hogs))
    assert counters(cluster, "paused") == (0,)
    stop(cluster, hogs)


def test_the_lowest_priority_that_is_set_applies(cluster):
    budgets = [budget("a", priority="high"), budget(server_share=100), budget("c", priority="low")]
    rules = [{**RULE, "budget": "a"}, RULE, {"budget": "c", "tags": {"also": "c"}}]
    cluster.set_policy(budgets, rules)
    for comment, priority in ((TAG, "high"), (f"{TAG} /*also=c*/", "low"), ("", None)):
        with hold_slot(cluster, comment) as slot:
            assert activity(cluster, slot.statement)["priority"] == priority


def test_a_tenant_gets_no_more_for_having_more_connections(cluster):
    govern(cluster, {**RULE, "each": "tags.tenant"}, priority="normal")
    many = start(cluster, 8, f"{TAG} /*tenant=many*/")
    wait_until_they_take_turns(cluster, many, "priority")
    few = start(cluster, 2, f"{TAG} /*tenant=few*/")
    before = cpu_of(cluster, many)
    wait_until(lambda: cpu_of(cluster, few) > 500)
    assert cpu_of(cluster, many) - before < 2 * cpu_of(cluster, few)
    stop(cluster, many, few)


def test_low_priority_yields_to_normal_and_does_not_starve(cluster):
    budgets = [budget(priority="low"), budget("n", priority="normal")]
    cluster.set_policy(budgets, [RULE, {"budget": "n", "tags": {"job": "n"}}], cpus=1)
    normal = start(cluster, 4, "/*job=n*/")
    wait_until_they_take_turns(cluster, normal, "priority")
    low, before = start(cluster, 4), cpu_of(cluster, normal)
    wait_until(lambda: cpu_of(cluster, low) > 60)
    assert cpu_of(cluster, normal) - before > 3 * cpu_of(cluster, low)
    stop(cluster, normal, low)


def test_statements_that_wait_for_a_lock_or_sleep_hold_no_turn(cluster, app):
    govern(cluster, priority="low")
    sleepers = start(cluster, 3, query="SELECT pg_sleep(600)")
    with hold_slot(cluster, TAG), hold_slot(cluster, TAG), hold_slot(cluster, TAG):
        assert scalar(app, TAGGED) == 1
    stop(cluster, sleepers)


def test_no_turn_is_lost_with_a_terminated_backend_or_worker(cluster, app):
    prepare(app)
    govern(cluster, priority="normal")
    victims = start(cluster, 3, query=ENDLESS["parallel query"], options="-c parallel_setup_cost=0")
    workers = "SELECT pid FROM pg_stat_activity WHERE leader_pid IS NOT NULL"
    wait_until(lambda: cluster.sql(f"{workers} AND wait_event_type = 'Extension'"))
    cluster.sql(f"SELECT pg_terminate_backend(pid) FROM ({workers} LIMIT 1) one")
    for victim in victims:
        cluster.sql("SELECT pg_terminate_backend(%s)", [victim.pid])
        assert victim.error().sqlstate == "57P01"
    cluster.wait_for_budget("b", running=0)
    cluster.sql("SELECT traffic_control.reset()")
    [alone] = start(cluster, 1)
    wait_until(lambda: activity(cluster, alone)["cpu_ms"] > 50)
    assert counters(cluster, "paused") == (0,)
    cancel(cluster, alone)


def kernel_scheduling(pid):
    """Its policy, its nice value, and its slice if the kernel tells."""
    details = Path(f"/proc/{pid}/sched")
    slices = re.findall(r"se\.slice\s*:\s*(\d+)", details.read_text()) if details.exists() else []
    return os.sched_getscheduler(pid), os.getpriority(os.PRIO_PROCESS, pid), slices


def test_a_backend_makes_way_and_is_then_scheduled_as_before(cluster, app):
    govern(cluster, priority="normal")
    [hog] = start(cluster, 1)
    os.setpriority(os.PRIO_PROCESS, hog.pid, os.getpriority(os.PRIO_PROCESS, 0) + 1)
    policy, nice, slices = kernel_scheduling(cluster.pid)

    def makes_way():
        return scalar(app, "SELECT 1") and os.sched_getscheduler(hog.pid) == os.SCHED_BATCH

    wait_until(makes_way, "it to make way for short statements")
    stop(cluster, [hog])
    assert kernel_scheduling(hog.pid) == (policy, nice + 1, slices)


@pytest.mark.parametrize("priority", ["normal", "low"])
def test_a_statement_without_checkpoints_does_not_keep_its_turn(cluster, app, priority):
    compile_c("restarts")
    cluster.sql("CREATE FUNCTION deaf(int) RETURNS void LANGUAGE c AS 'restarts'")
    govern(cluster, priority=priority)
    deaf = start(
        cluster, 2, query="DO $$ BEGIN FOR n IN 1..500000 LOOP END LOOP; PERFORM deaf(600); END $$"
    )
    for statement in deaf:
        wait_until(
            lambda it=statement: kernel_cpu_ms(it.pid) > 150, "it to be past its checkpoints"
        )
    Background(app, f"DO $$ BEGIN FOR n IN 1..1000000 LOOP END LOOP; END $$ {TAG}").result()
    assert not any(statement.done() for statement in deaf)
    stop(cluster, deaf)
