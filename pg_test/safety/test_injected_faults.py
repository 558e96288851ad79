"""A panic in our own code lets the statement through, is logged, and leaks nothing."""

import os

import psycopg
import pytest

from pg_test.harness import Background, hold_slot, notices, refusal, scalar
from pg_test.jobs import CLOSED, limit_jobs

STATEMENTS = [
    "SELECT 1",
    "INSERT INTO items VALUES (1)",
    "CREATE TEMP TABLE copied AS TABLE items",
    "DO $$ BEGIN INSERT INTO items VALUES (2); COMMIT; INSERT INTO items VALUES (3); END $$",
    "PREPARE four AS INSERT INTO items VALUES (4); EXECUTE four",
    "BEGIN; DECLARE c CURSOR WITH HOLD FOR TABLE items; FETCH c; COMMIT; FETCH c; CLOSE c",
    "EXPLAIN ANALYZE INSERT INTO items VALUES (5)",
    "VACUUM items",
]


@pytest.fixture
def new_faults(cluster):
    before = cluster.status()["faults"]
    return lambda: cluster.status()["faults"] - before


def faulty(cluster, point):
    cluster.sql("CREATE TABLE items (n int PRIMARY KEY)")
    options = f"-c traffic_control.inject_fault={point} -c traffic_control.tags=job=report"
    return cluster.connect_superuser(options=options)


def assert_one_free_slot(cluster, connection):
    cluster.wait_for_budget("report", running=0, waiting=0)
    connection.execute("SET traffic_control.inject_fault = none")
    assert scalar(connection, "SELECT 1") == 1
    with hold_slot(cluster, "/*job=report*/"):
        refusal(connection, "SELECT 1")


@pytest.mark.parametrize("point", ["admit", "settle"])
def test_each_kind_of_statement_runs_once_and_the_client_hears_nothing(cluster, new_faults, point):
    limit_jobs(cluster, report={"max_concurrency": 1, "cancel_after": "1min"})
    session, mark = faulty(cluster, point), cluster.log_mark()
    heard = notices(session)
    for statement in STATEMENTS:
        before = new_faults()
        session.execute(statement)
        assert new_faults() > before, statement
        assert cluster.budget("report")["running"] == 0, statement
    assert cluster.scalar("SELECT array_agg(n ORDER BY n) FROM items") == [1, 2, 3, 4, 5]
    assert heard == []
    assert "internal fault" in cluster.log_since(mark)
    assert_one_free_slot(cluster, session)


@pytest.mark.parametrize("point", ["admit", "settle"])
def test_the_statements_own_error_comes_through(cluster, new_faults, point):
    limit_jobs(cluster, report={"max_concurrency": 1})
    session = faulty(cluster, point)
    with pytest.raises(psycopg.errors.UniqueViolation) as raised:
        session.execute("INSERT INTO items VALUES (1), (1)")
    assert raised.value.diag.constraint_name == "items_pkey"
    assert new_faults() == 1
    assert_one_free_slot(cluster, session)


@pytest.mark.parametrize("limits", [CLOSED, {"max_concurrency": 0, "mode": "warn"}])
def test_a_fault_lets_through_what_the_budget_objects_to(cluster, new_faults, limits):
    limit_jobs(cluster, report=limits)
    assert scalar(faulty(cluster, "admit"), "SELECT 1") == 1
    assert new_faults() == 1


def test_a_fault_on_joining_the_queue_leaves_no_waiter(cluster):
    limit_jobs(cluster, report={"max_concurrency": 1, "max_wait": "10min"})
    with hold_slot(cluster, "/*job=report*/"):
        assert scalar(faulty(cluster, "admit"), "SELECT 1") == 1
        assert cluster.view("budgets", name="report", running=1, waiting=0)


def test_a_fault_while_a_backend_is_terminated_passes_its_slot_on(cluster, new_faults):
    limit_jobs(cluster, report={"max_concurrency": 1, "max_wait": "10min"})
    sleeper = Background(faulty(cluster, "settle"), "SELECT pg_sleep(600)")
    cluster.wait_for_budget("report", running=1)
    waiter = Background(cluster.connect(), "SELECT 1 /*job=report*/")
    cluster.wait_for_budget("report", waiting=1)
    cluster.sql("SELECT pg_terminate_backend(%s)", [sleeper.pid])
    assert sleeper.error().sqlstate == "57P01"
    assert waiter.join() is None
    assert new_faults() == 1


def test_a_fault_in_a_checkpoint_lets_a_statement_and_its_workers_run_on(cluster, new_faults):
    limit_jobs(cluster, report={"max_concurrency": 1, "cancel_after": "1min", "priority": "low"})
    cluster.sql("CREATE TABLE wide WITH (parallel_workers = 2) AS SELECT generate_series(1, 600) n")
    session = faulty(cluster, "checkpoint")
    session.execute("SET parallel_setup_cost = 0")
    heard = notices(session)
    query = "SELECT count(*) FROM wide WHERE md5(repeat(n::text, 20000)) <> ''"
    assert Background(session, query).result() == [{"count": 600}]
    # At most once each: its planning, its execution and two workers.
    assert 1 <= new_faults() <= 4
    assert heard == []
    assert cluster.budget("report")["running"] == 0
    assert os.sched_getscheduler(session.info.backend_pid) == os.sched_getscheduler(0)
    session.execute("SET statement_timeout = 50")
    assert Background(session, "DO $$ BEGIN LOOP END LOOP; END $$").error().sqlstate == "57014"


def test_a_fault_in_every_statement_does_not_flood_the_log(cluster, new_faults):
    limit_jobs(cluster, report={"max_concurrency": 1})
    session, mark = faulty(cluster, "admit"), cluster.log_mark()
    session.execute("SELECT 1;" * 2000)
    assert new_faults() == 2000
    assert cluster.log_since(mark).count("\n") < 200


def test_an_ordinary_user_cannot_inject_a_fault(cluster, app):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("SET traffic_control.inject_fault = admit")
    with pytest.raises(psycopg.OperationalError, match="permission denied"):
        cluster.connect(options="-c traffic_control.inject_fault=admit")
