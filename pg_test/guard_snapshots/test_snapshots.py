"""The `snapshots` guard, beside a job queue that dead rows slow down."""

import contextlib
import subprocess
import threading
import time

import psycopg
import pytest

from pg_test.guard_snapshots import failure
from pg_test.harness import SUPERUSER, Background, notices, scalar, wait_until

SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1"
SLEEP = "SELECT pg_sleep(600)"
ADD = "INSERT INTO jobs SELECT FROM generate_series(1, %s)"
TAKE = (
    "DELETE FROM jobs WHERE id = (SELECT id FROM jobs ORDER BY id FOR UPDATE SKIP LOCKED LIMIT 1)"
)
SETTINGS = {
    "traffic_control.protect": "snapshots",
    "traffic_control.snapshot_timeout": "1s",
    "max_prepared_transactions": 1,
    "autovacuum": False,
}


class Queue:
    """A worker that adds and takes jobs, and does so well until `churn` is called."""

    def __init__(self, cluster):
        self.cluster, self.taken, self.is_over = cluster, 0, threading.Event()
        cluster.connect().execute("CREATE TABLE jobs (id bigserial PRIMARY KEY)")
        self.worker = cluster.connect(application_name="worker")
        self.worker.execute("SET enable_seqscan = off")
        self.thread = threading.Thread(target=self.work)
        self.thread.start()
        # The guard samples the usual cost: by count if the worker is quick, and else by time.
        enough_at = time.monotonic() + 4
        wait_until(lambda: self.taken >= (150 if time.monotonic() > enough_at else 1200), "jobs")

    def work(self):
        with contextlib.suppress(psycopg.OperationalError):
            while not self.is_over.wait(0.002):
                self.worker.execute(ADD, [1])
                self.worker.execute(TAKE)
                self.taken += 1

    def wait_for_jobs(self, count):
        goal = self.taken + count
        wait_until(lambda: self.taken >= goal, "the worker")

    def churn(self):
        """Leaves the dead rows of a minute's work."""
        with self.cluster.connect() as other:
            other.execute(f"BEGIN; {ADD % 30_000}; COMMIT; DELETE FROM jobs")


@pytest.fixture
def queue(make_cluster):
    queue = Queue(make_cluster(SETTINGS))
    yield queue
    queue.is_over.set()
    queue.thread.join()


def hold(cluster, sql=SNAPSHOT, name="report", **parameters):
    holder = cluster.connect(application_name=name, **parameters)
    holder.execute(sql)
    return holder


def incident(cluster, text):
    """Waits until the guard's incident says this."""

    def found():
        rows = cluster.view("incidents", kind="snapshots")
        return [it for it in rows if text in f"{it['summary']} {it['action']} {it['advice']}"]

    return wait_until(found, f"an incident that says {text}")[0]


def ended(cluster):
    return cluster.view("events", reason="snapshots", outcome="cancelled")


def test_it_ends_each_holder_that_slows_the_queue(queue):
    cluster = queue.cluster
    cluster.sql("CREATE DATABASE other")
    elsewhere = hold(cluster, dbname="other", name="elsewhere")
    idle, saved = hold(cluster), hold(cluster, f"{SNAPSHOT}; SAVEPOINT s")
    running, in_savepoint = Background(hold(cluster), SLEEP), Background(saved, SLEEP)

    # They are past the timeout, and the rows that they keep have not yet made a difference.
    queue.worker.execute("SELECT pg_sleep(1.5)")
    assert ended(cluster) == []
    queue.churn()

    error = running.error().diag
    assert error.sqlstate == in_savepoint.error().sqlstate == "57014"
    assert error.message_primary == "Traffic Control: the snapshots guard stopped this statement"
    assert "more dead rows" in error.message_detail
    assert "snapshot_timeout is 1 s" in error.message_detail
    holders = "SELECT 1 FROM pg_stat_activity WHERE application_name = %s AND age(backend_xmin) > 0"
    wait_until(lambda: not cluster.sql(holders, ["report"]), "the snapshots to go")
    assert failure(idle, "SELECT 1").sqlstate == failure(saved, "ROLLBACK").sqlstate == "25P03"
    assert scalar(elsewhere, "SELECT 1") == 1
    assert incident(cluster, "Ended 3 transactions.")["application_name"] == "report"


def test_it_ends_nothing_while_something_that_it_spares_keeps_the_rows(queue):
    cluster = queue.cluster
    cluster.set_policy(rules=[{"application_name": "exempt", "exempt": True}])
    write = "BEGIN; SELECT pg_current_xact_id()"
    report, spared = hold(cluster), {}
    for reason, name, sql in (
        ("as a backup does", "dump", f"SET idle_in_transaction_session_timeout = 0; {SNAPSHOT}"),
        (
            "its own snapshot_timeout",
            "own",
            f"SET traffic_control.snapshot_timeout = 0; {SNAPSHOT}",
        ),
        ("it is exempt", "exempt", SNAPSHOT),
        ("it has written", "writer", write),
        ("is a prepared", "2pc", f"{write}; PREPARE TRANSACTION 'p'"),
    ):
        # So that each has an older snapshot than the next.
        queue.wait_for_jobs(2)
        spared[reason] = hold(cluster, sql, name)
    pid = report.info.backend_pid
    queue.churn()
    for reason, holder in spared.items():
        incident(cluster, reason)
        assert ended(cluster) == []
        holder.execute("ROLLBACK PREPARED 'p'" if "prepared" in reason else "COMMIT")
    [event] = wait_until(lambda: ended(cluster))
    assert event["pid"] == pid
    cluster.wait_for_log("the snapshots guard cannot end what keeps the dead rows")


def test_warn_mode_tells_only_the_operator(queue):
    cluster = queue.cluster
    cluster.set_policy(protect="on")
    holder = hold(cluster)
    heard = notices(holder)
    queue.churn()
    incident(cluster, "Would have ended 1 transaction.")
    cluster.wait_for_log("the snapshots guard would have closed this connection")
    assert (scalar(holder, "SELECT 1"), heard) == (1, [])
    assert len(cluster.view("events", reason="snapshots", outcome="warned")) == 1


def test_a_real_pg_dump_finishes(queue):
    cluster = queue.cluster
    cluster.sql("CREATE TABLE big AS SELECT repeat('x', 1000) FROM generate_series(1, 5000)")
    program = cluster.installation.program("pg_dump")
    # Nobody reads its output, so it keeps its snapshot.
    with subprocess.Popen([program, cluster.conninfo(SUPERUSER)], stdout=subprocess.PIPE) as dump:
        copying = "SELECT 1 FROM pg_stat_activity WHERE query LIKE 'COPY public.big%%'"
        wait_until(lambda: cluster.sql(copying), "the dump to begin")
        queue.churn()
        assert incident(cluster, "Ended nothing.")["application_name"] == "pg_dump"
        assert b"dump complete" in dump.communicate()[0]
    assert dump.returncode == 0


def test_the_incident_names_a_standby(queue):
    cluster = queue.cluster
    standby = cluster.standby("reporting", {"hot_standby_feedback": True})
    holder = hold(standby)
    feedback = "SELECT 1 FROM pg_stat_replication WHERE backend_xmin IS NOT NULL"
    wait_until(lambda: cluster.sql(feedback), "feedback")
    queue.churn()
    assert "hot_standby_feedback" in incident(cluster, 'The standby "reporting"')["advice"]
    assert scalar(holder, "SELECT 1") == 1


def test_a_bad_timeout_is_refused(app):
    for value, cause in (("-1", "outside the valid range"), ("'soon'", "invalid value")):
        error = failure(app, f"SET traffic_control.snapshot_timeout = {value}")
        assert cause in error.message_primary
