"""The built-in metrics but replication lag, each driven over a threshold, and the sampler."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from pg_test.harness import Background, attempt, refusal, scratch, wait_until
from pg_test.metrics import (
    BATCH,
    METRICS_WORKER,
    SAMPLER,
    metric,
    next_samples,
    pids_of,
    wait_for_value,
    watch,
)

SLEEP = "SELECT pg_sleep(60)"


def assert_refused_for(connection, name):
    assert refusal(connection, BATCH).message_primary.endswith(f"exceeded {name}")


def stop(cluster, statements):
    for statement in statements:
        cluster.sql("SELECT pg_cancel_backend(%s)", [statement.pid])
        statement.join()


@pytest.mark.parametrize("track_activities", [True, False])
def test_active_backends_leaves_out_idle_and_held_back_ones(cluster, track_activities):
    cluster.configure({"track_activities": track_activities})
    watch(cluster, {"active_backends": 2}, {"max_wait": "1min"})
    cluster.connect().execute("BEGIN; SELECT 1")
    sleepers = [Background(cluster.connect(), SLEEP) for _ in range(3)]
    wait_for_value(cluster, "active_backends", lambda count: count == 3)

    held = [Background(cluster.connect(), BATCH) for _ in range(3)]
    held += [Background(cluster.connect(), "SELECT traffic_control.wait('batch')")]
    cluster.wait_for_budget("batch", waiting=3)
    wait_for_value(cluster, "active_backends", lambda count: count == 3)
    stop(cluster, sleepers)
    assert all(statement.result() for statement in held)


def test_connection_usage_is_of_the_unreserved_connections(make_cluster):
    cluster = make_cluster({"max_connections": 13, "superuser_reserved_connections": 3})
    watch(cluster, {"connection_usage": "50%"})
    app = cluster.connect()
    wait_for_value(cluster, "connection_usage", lambda percent: percent == 20)
    assert attempt(app, BATCH) is None
    others = [cluster.connect() for _ in range(4)]
    wait_for_value(cluster, "connection_usage", lambda percent: percent == 60)
    assert_refused_for(others[0], "connection_usage")


def percent_full(directory):
    disk = shutil.disk_usage(directory)
    return 100 * disk.used / (disk.used + disk.free)


def test_disk_usage_is_what_df_says(cluster, app):
    percent = percent_full(cluster.data_directory)
    watch(cluster, {"disk_usage": percent / 2})
    assert wait_for_value(cluster, "disk_usage") == pytest.approx(percent, abs=1)
    assert_refused_for(app, "disk_usage")


#: Runs a program in a mount namespace, where a data directory's WAL is on a small file system.
SMALL_WAL = """
    mv "$0/pg_wal" "$0/../wal" && mkdir "$0/pg_wal" &&
    mount -t tmpfs -o size=40m,mode=700 none "$0/pg_wal" &&
    cp -R "$0/../wal/." "$0/pg_wal" && exec "$@"
"""
NAMESPACE = ("unshare", "--user", "--map-current-user", "--keep-caps", "--mount")


def test_disk_usage_follows_a_wal_disk_as_it_fills(make_cluster):
    mount = (*NAMESPACE, "mount", "-t", "tmpfs", "none", "/tmp")
    if subprocess.run(mount, capture_output=True, **scratch.run_as_owner()).returncode != 0:
        pytest.skip("needs user namespaces")
    cluster = make_cluster(initdb_options=["--wal-segsize=1"], settings={"max_wal_size": "1GB"})
    if percent_full(cluster.data_directory) > 80:
        pytest.skip("the data directory's disk is too full to be overtaken")
    cluster.stop()
    cluster.wrapper = (*NAMESPACE, "sh", "-c", SMALL_WAL, str(cluster.data_directory))
    cluster.start()
    watch(cluster, {"disk_usage": "85%"})
    app = cluster.connect()
    while wait_for_value(cluster, "disk_usage") <= 85:
        assert attempt(app, BATCH) is None
        cluster.sql("SELECT pg_logical_emit_message(true, '', repeat('x', 2000000))")
    assert_refused_for(app, "disk_usage")


@contextlib.contextmanager
def runnable_processes(count):
    """They count as load, but take only the CPU that nobody else wants, for a minute at most."""
    command = ("chrt", "--idle", "0", "bash", "-c", "while ((SECONDS < 60)); do :; done")
    processes = [subprocess.Popen(command) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.wait()


def test_load_average_follows_the_load_for_each_cpu(cluster, app):
    def threshold_that_admits():
        threshold = (os.getloadavg()[0] + 0.5) / 4
        watch(cluster, {"load_average": threshold}, cpus=4)
        wait_for_value(cluster, "load_average")
        return attempt(app, BATCH) is None and threshold

    threshold = wait_until(threshold_that_admits)
    with runnable_processes(int(threshold * 4) + 24):
        wait_for_value(
            cluster,
            "load_average",
            lambda load: (
                load > threshold and load * 4 == pytest.approx(os.getloadavg()[0], abs=0.02)
            ),
        )
        assert_refused_for(app, "load_average")


def use_transactions(connection, count):
    connection.execute("BEGIN; SELECT txid_current(); COMMIT;" * count)


def test_xmin_age_follows_a_snapshot_in_any_database(cluster, app):
    watch(cluster, {"xmin_age": 100}, {"max_wait": "1min"})
    reader = cluster.connect(dbname="template1")
    reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    use_transactions(app, 150)
    assert wait_for_value(cluster, "xmin_age", lambda age: age >= 150) < 160
    # A waiter's own snapshot would keep the metric high, so nobody waits for long.
    assert_refused_for(app, "xmin_age")
    assert app.execute("SELECT traffic_control.wait('batch', '1 hour')").fetchone() == (False,)
    reader.execute("COMMIT")
    wait_for_value(cluster, "xmin_age", lambda age: age == 0)


def test_xmin_age_follows_a_replication_slot(make_cluster):
    cluster = make_cluster({"wal_level": "logical"})
    watch(cluster, {"xmin_age": 100})
    cluster.sql("SELECT pg_create_logical_replication_slot('forgotten', 'pgoutput')")
    use_transactions(cluster.admin, 150)
    wait_for_value(cluster, "xmin_age", lambda age: age >= 150)
    cluster.sql("SELECT pg_drop_replication_slot('forgotten')")
    wait_for_value(cluster, "xmin_age", lambda age: age == 0)


def test_commit_delay_is_the_time_of_commits_that_write(make_cluster):
    cluster = make_cluster({"fsync": True, "commit_siblings": 0})
    watch(cluster, {"commit_delay": "50ms"})
    app = cluster.connect()
    wait_for_value(cluster, "commit_delay", lambda delay: delay == 0)
    # Postgres's setting of the same name makes this session's flushes take 100 ms.
    slow = cluster.connect_superuser(options="-c commit_delay=100000")
    slow.execute("CREATE TABLE written (n int)")

    def is_refused_after_one_slow_commit():
        slow.execute("INSERT INTO written VALUES (1)")
        app.execute("BEGIN; SELECT 1; COMMIT;" * 20)
        return attempt(app, BATCH)

    assert wait_until(is_refused_after_one_slow_commit).message_primary.endswith("commit_delay")
    assert metric(cluster, "commit_delay")["value"] >= 100
    wait_for_value(cluster, "commit_delay", lambda delay: delay == 0)


@pytest.mark.parametrize("when", ["while sampling", "before sampling", "prepared"])
def test_commit_delay_includes_a_commit_stuck_on_a_synchronous_standby(cluster, app, when):
    app.execute("CREATE TABLE written (n int)")
    statement = "INSERT INTO written VALUES (1)"
    if when == "prepared":
        app.execute(f"BEGIN; {statement}; PREPARE TRANSACTION 'stuck'")
        statement = "COMMIT PREPARED 'stuck'"
    if when != "before sampling":
        watch(cluster, {"commit_delay": "200ms"})
    cluster.configure({"synchronous_standby_names": "absent"})
    # The checkpointer is who tells backends to wait, and it takes in a reload before a checkpoint.
    cluster.sql("CHECKPOINT")
    stuck = Background(cluster.connect(), statement)
    wait_until(lambda: cluster.sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"))
    watch(cluster, {"commit_delay": "200ms"})
    wait_for_value(cluster, "commit_delay", lambda delay: delay > 300)
    assert_refused_for(app, "commit_delay")
    cluster.configure({"synchronous_standby_names": None})
    stuck.result()
    wait_for_value(cluster, "commit_delay", lambda delay: delay == 0)


def wakeups(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("voluntary_ctxt"))


@pytest.mark.parametrize("change", [{"budgets": None}, {"enabled": False}])
def test_nothing_runs_while_no_threshold_is_in_force(cluster, change):
    custom = [{"name": "one", "query": "SELECT 1"}]
    watch(cluster, {"one": 5, "xmin_age": 5}, custom_metrics=custom, sample_interval="10ms")
    wait_for_value(cluster, "one")
    cluster.configure({f"traffic_control.{name}": value for name, value in change.items()})
    wait_until(lambda: not pids_of(cluster, METRICS_WORKER), "the worker to leave")
    [sampler] = pids_of(cluster, SAMPLER)

    def sleeps_through_half_a_second():
        before = wakeups(sampler)
        cluster.sql("SELECT pg_sleep(0.5)")
        return wakeups(sampler) == before

    wait_until(sleeps_through_half_a_second, "the sampler to sleep")
    assert cluster.view("metrics") == []


@pytest.mark.parametrize("victim", [SAMPLER, METRICS_WORKER])
def test_a_terminated_worker_is_replaced(cluster, victim):
    watch(cluster, {"one": 5, "xmin_age": 5}, custom_metrics=[{"name": "one", "query": "SELECT 1"}])
    wait_for_value(cluster, "one")
    [old] = pids_of(cluster, victim)
    cluster.sql("SELECT pg_terminate_backend(%s)", [old])
    wait_until(lambda: pids_of(cluster, victim) not in ([], [old]), "a new worker")
    wait_for_value(cluster, "xmin_age")
    wait_for_value(cluster, "one")
    wait_until(lambda: len(pids_of(cluster, METRICS_WORKER)) == 1, "spare workers to leave")


def test_workers_hold_no_snapshot_and_do_not_delay_shutdown(make_cluster):
    cluster = make_cluster()
    custom = [{"name": "one", "query": "SELECT 1"}]
    watch(cluster, {"one": 5, "xmin_age": 5}, custom_metrics=custom, sample_interval="1h")
    wait_until(lambda: not metric(cluster, "one")["stale"], "the first sample")
    holding = (
        "SELECT 1 FROM pg_stat_activity WHERE backend_type ^@ 'traffic' AND backend_xmin::text > ''"
    )
    assert cluster.sql(holding) == []
    # It waits until every process has answered a barrier.
    cluster.sql("CREATE DATABASE passing")
    cluster.sql("DROP DATABASE passing")

    custom = [{"name": "one", "query": "SELECT 1 FROM pg_sleep(600)", "timeout": "1h"}]
    watch(cluster, {"one": 5, "xmin_age": 5}, custom_metrics=custom)
    next_samples(cluster, "xmin_age", 6)
    cluster.stop("smart")
    assert "FATAL" not in cluster.log_since()
