"""A policy can be changed from the shell while nobody can connect."""

import psycopg
import pytest

from pg_test.harness import Background, attempt, wait_until
from pg_test.harness.slots import HeldSlot
from pg_test.jobs import CLOSED, exceeded, job_settings, limit_jobs

REPORT = "SELECT 1 /*job=report*/"


def fill_connections(cluster):
    connections = []

    def connect_until_refused():
        for _ in range(cluster.settings["max_connections"]):
            connections.append(cluster.connect_superuser())

    with pytest.raises(psycopg.OperationalError, match="too many clients"):
        connect_until_refused()
    return connections


def reload_from_the_shell(cluster, **jobs):
    cluster.write_settings(job_settings(**jobs))
    cluster.run("pg_ctl", "reload", "-D", cluster.data_directory)


def test_a_rule_takes_effect(make_cluster):
    cluster = make_cluster({"max_connections": 8})
    app = cluster.connect()
    app.execute(REPORT)
    crowd = fill_connections(cluster)
    reload_from_the_shell(cluster, report=CLOSED)
    for connection in (app, *crowd):
        error = wait_until(lambda c=connection: attempt(c, REPORT), "the rule")
        assert error.message_primary == exceeded("report")


def test_lifting_a_limit_releases_its_waiters(make_cluster):
    cluster = make_cluster({"max_connections": 8})
    limit_jobs(cluster, report={"max_concurrency": 1, "max_wait": "10min"})
    HeldSlot(cluster, "/*job=report*/").wait_until_running()
    waiter = Background(cluster.connect(), REPORT)
    cluster.wait_for_budget("report", waiting=1)
    crowd = fill_connections(cluster)
    reload_from_the_shell(cluster, report={"max_concurrency": 2})
    assert waiter.join() is None
    assert attempt(crowd[0], REPORT) is None
