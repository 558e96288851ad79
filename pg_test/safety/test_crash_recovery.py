"""After a backend is killed, the postmaster makes new shared memory but keeps the library."""

import os
import signal

import pytest

from pg_test.harness import Background, attempt, hold_slot, refusal, wait_until
from pg_test.jobs import CLOSED, exceeded, limit_jobs

REPORT = "SELECT 1 /*job=report*/"


def kill_and_recover(cluster, pid):
    mark = cluster.log_mark()
    cluster.admin.close()
    os.kill(pid, signal.SIGKILL)
    cluster.wait_for_log("ready to accept connections", mark)


@pytest.mark.parametrize("victim", ["running", "waiting"])
def test_slots_are_free_and_limits_hold_after_kill_9(make_cluster, victim):
    cluster = make_cluster()
    limit_jobs(cluster, report={"max_concurrency": 1, "max_wait": "10min", "max_waiting": 1})
    statements = {}
    for state in ("running", "waiting"):
        statements[state] = Background(cluster.connect(), "SELECT pg_sleep(600) /*job=report*/")
        cluster.wait_for_budget("report", **{state: 1})
    kill_and_recover(cluster, statements[victim].pid)

    assert cluster.view("budgets", name="report", running=0, waiting=0, admitted=0)
    with hold_slot(cluster, "/*job=report*/"):
        waiter = Background(cluster.connect(), REPORT)
        cluster.wait_for_budget("report", running=1, waiting=1)
        assert refusal(cluster.connect(), REPORT).message_primary == exceeded("report")
    assert waiter.join() is None

    app = cluster.connect()
    limit_jobs(cluster, report=CLOSED)
    refusal(app, REPORT)


def test_the_last_good_policy_and_the_sampler_outlive_a_crash(make_cluster):
    cluster = make_cluster()
    limit_jobs(cluster, report=CLOSED, bulk={"thresholds": {"connection_usage": 0.1}})
    cluster.configure({"traffic_control.budgets": "[oops"})
    victim = cluster.connect()
    kill_and_recover(cluster, victim.info.backend_pid)

    app = cluster.connect()
    refusal(app, REPORT)
    assert "traffic_control.budgets" in cluster.status()["config_error"]
    error = wait_until(lambda: attempt(app, "SELECT 1 /*job=bulk*/"), "a sample")
    assert error.message_primary == exceeded("bulk", "connection_usage")
