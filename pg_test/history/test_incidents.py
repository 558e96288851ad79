"""Each outage is one incident that names its culprit, whether the guard acts or only warns."""

import contextlib
import shutil

import psycopg
import pytest

from pg_test.harness import Background, wait_until
from pg_test.history.records import incident
from pg_test.protect.locks import ROW, create_table, holding, waiting
from pg_test.resources.hogs import MEGABYTE, connect_for, sorting
from pg_test.running.helpers import light_traffic

ENDLESS = "SELECT count(*) FROM (SELECT generate_series(1, 1e10)) hog /*route=search*/"


def outage_of_cpu(cluster):
    for _ in range(4):
        Background(cluster.connect(application_name="reports"), ENDLESS)
    with light_traffic(cluster):
        row = incident(cluster, "cpu", "% of that of all statements")
    assert "route=search" in row["summary"]
    assert row["query"].endswith(") hog")
    assert list(row["rule"]) == ["query_id"]


def outage_of_locks(cluster):
    create_table(cluster)
    head = holding(cluster, ROW, application_name="reports")
    pid = head.info.backend_pid
    waiting(cluster, ROW)
    assert incident(cluster, "locks", "idle in a transaction")["pid"] == pid


def outage_of_a_migration(cluster):
    create_table(cluster)
    reader = Background(cluster.connect(application_name="reports"), "SELECT pg_sleep(600) FROM t")
    asleep = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
    wait_until(lambda: cluster.sql(asleep, [reader.pid]))
    waiting(cluster, "ALTER TABLE t ADD note text", application_name="deploy")
    Background(cluster.connect(), "TABLE t")
    row = incident(cluster, "locks", 'application "deploy"')
    assert (row["pid"], row["query"]) == (reader.pid, "SELECT pg_sleep(?) FROM t")


def outage_of_memory(cluster):
    cluster.configure({"traffic_control.memory_limit": "20MB"})
    hog = connect_for("memory", cluster.connect(application_name="reports"))
    for _ in range(2):
        with contextlib.suppress(psycopg.errors.OutOfMemory):
            hog.execute(sorting(60))
    assert incident(cluster, "memory", "the limit is 20 MB")["pid"] == hog.info.backend_pid


def outage_of_disk(cluster):
    free = shutil.disk_usage(cluster.data_directory).free // MEGABYTE
    cluster.configure({"traffic_control.min_free_disk": f"{free + 100}MB"})
    Background(connect_for("temp", cluster.connect(application_name="reports")), sorting(1000))
    assert "ORDER BY wide" in incident(cluster, "disk", "was free")["query"]


def outage_of_connections(cluster):
    leaked = []
    with contextlib.suppress(psycopg.OperationalError):
        for _ in range(20):
            leaked.append(cluster.connect(application_name="reports"))
    assert incident(cluster, "connections")["rule"]["application_name"] == "reports"


OUTAGES = {
    outage_of_cpu: "cpu",
    outage_of_locks: "locks",
    outage_of_a_migration: "locks",
    outage_of_memory: "memory",
    outage_of_disk: "disk",
    outage_of_connections: "connections",
}


@pytest.mark.parametrize("mode", ["warn", "on"])
@pytest.mark.parametrize("outage", OUTAGES)
def test_an_outage_is_one_incident_after_a_crash(make_cluster, outage, mode):
    kind = OUTAGES[outage]
    settings = {"protect": f"{kind}={mode}", "blocker_timeout": "200ms", "cpus": 1}
    cluster = make_cluster(
        {"max_connections": 20, **{f"traffic_control.{it}": settings[it] for it in settings}}
    )
    outage(cluster)
    cluster.wait_for_log(f"incident 1 ({kind}) started")
    cluster.restart("immediate")
    incident(cluster, "crash")
    row, _ = cluster.view("incidents")
    assert (row["kind"], row["username"], row["application_name"]) == (kind, "app", "reports")
    assert row["started"] <= row["ended"]
    assert row["advice"]
    assert ("would have" in row["action"].lower()) == (mode == "warn")


def test_an_incident_lasts_as_long_as_its_harm_and_logs_two_lines(make_cluster):
    cluster = make_cluster()
    cluster.set_policy(protect="locks=warn", blocker_timeout="100ms")
    create_table(cluster)
    head = holding(cluster, ROW)
    waiters = [waiting(cluster, ROW)]
    incident(cluster, "locks")
    waiters.append(waiting(cluster, ROW))
    assert incident(cluster, "locks", "kept 2 sessions waiting")["ended"] is None
    head.close()
    cluster.wait_for_log("incident 1 (locks) ended")
    assert incident(cluster, "locks")["ended"]
    assert cluster.log_since().count("incident 1") == 2
