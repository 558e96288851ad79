"""Behind PgBouncer in transaction mode, a connection is the pool's and not the client's."""

import time

import psycopg
import pytest

from pg_test.clients.pgbouncer import pgbouncer
from pg_test.harness import Background, attempt, hold_slot, refusal, scalar
from pg_test.jobs import CLOSED, exceeded, limit_jobs

PID = "SELECT pg_backend_pid()"


@pytest.fixture
def connect(cluster):
    """Connects clients that all share one server connection."""
    with pgbouncer(cluster, pool_size=1) as connect:
        yield connect


def test_comments_follow_the_statement_and_a_refusal_keeps_the_connection(cluster, connect):
    limit_jobs(cluster, report=CLOSED)
    reporter, web = connect(), connect()
    pid = scalar(web, PID)
    for _ in range(5):
        assert refusal(reporter, "SELECT 1 /*job=report*/").message_primary == exceeded("report")
        assert scalar(web, PID) == pid


def test_set_local_stays_with_its_client_but_set_leaks(cluster, connect):
    limit_jobs(cluster, report=CLOSED)
    reporter, web = connect(), connect()
    reporter.execute("BEGIN; SET LOCAL traffic_control.tags = 'job=report'")
    refusal(reporter, "SELECT 1")
    reporter.execute("ROLLBACK")
    assert attempt(web, "SELECT 1") is None
    reporter.execute("SET traffic_control.tags = 'job=report'")
    refusal(web, "SELECT 1")


def test_application_name_follows_the_client(cluster, connect):
    cluster.set_policy(
        [{"name": "etl", "mode": "enforce", **CLOSED}],
        [{"budget": "etl", "application_name": "etl"}],
    )
    etl, web = connect(application_name="etl"), connect(application_name="web")
    for _ in range(3):
        refusal(etl, "SELECT 1")
        assert attempt(web, "SELECT 1") is None


def test_remote_address_is_the_poolers(cluster, connect):
    cluster.set_policy(
        [{"name": "client"}, {"name": "pooler"}],
        [
            {"budget": "client", "remote_address": cluster.host},
            {"budget": "pooler", "remote_address": "local"},
        ],
    )
    connect().execute("SELECT 1")
    assert [cluster.budget(name)["admitted"] for name in ("client", "pooler")] == [0, 1]


def test_a_waiting_statement_occupies_a_connection_of_the_pool(cluster, connect):
    limit_jobs(cluster, report={"max_concurrency": 1, "max_wait": "1min"})
    reporter, web = connect(), connect()
    with hold_slot(cluster, "/*job=report*/"):
        report = Background(reporter, "SELECT clock_timestamp() AS at /*job=report*/")
        cluster.wait_for_budget("report", waiting=1)
        page = Background(web, "SELECT clock_timestamp() AS at")
        with pytest.raises(TimeoutError):
            page.join(timeout=0.2)
    assert report.result()[0]["at"] < page.result()[0]["at"]


def test_pacing_counts_the_refusals_of_all_clients_of_a_connection(cluster, connect):
    limit_jobs(cluster, report={"max_concurrency": 0, "refusal_delay": "200ms"})
    for _ in range(11):
        refusal(connect(), "SELECT 1 /*job=report*/")
    newcomer, began = connect(), time.monotonic()
    refusal(newcomer, "SELECT 1 /*job=report*/")
    assert time.monotonic() - began >= 0.2


def test_session_throttle_closes_the_pools_connection_and_the_pool_recovers(cluster, connect):
    throttle = {"max_qps": 20, "sampling_duration": "250ms", "throttling_duration": "300ms"}
    limit_jobs(cluster, report={"session_throttle": throttle})
    web = connect()
    pid = scalar(web, PID)

    def one_statement_for_each_client():
        for _ in range(200):
            connect().execute("SELECT 1 /*job=report*/")

    with pytest.raises(psycopg.OperationalError, match="exceeded session_throttle"):
        one_statement_for_each_client()
    assert scalar(web, PID) != pid
