"""`replication_lag`, with real standbys and with replication clients that are not standbys."""

import contextlib
import os
import re
import signal
import subprocess
from datetime import timedelta

import pytest

from pg_test.harness import SUPERUSER, Background, Cluster, attempt, refusal, scratch, wait_until
from pg_test.metrics import (
    BATCH,
    check,
    next_samples,
    pids_of,
    wait_for_error,
    wait_for_sample,
    wait_for_value,
    watch,
)

LAG = "replication_lag"
# Nothing but the tests writes WAL, apart from a rare record of the background writer.
QUIET = {"autovacuum": False, "wal_level": "logical", "wal_writer_delay": "20ms"}


@pytest.fixture(scope="module")
def servers():
    with Cluster(QUIET) as primary:
        primary.sql("CREATE TABLE written (n int)")
        yield primary, primary.standby("first"), primary.standby("second")


@pytest.fixture
def trio(servers):
    """A primary that watches its lag, and two standbys that have caught up."""
    primary, *standbys = servers
    for standby in standbys:
        if not standby.is_running():
            standby.start()
        standby.configure({"recovery_min_apply_delay": None})
        resume(standby)
        primary.wait_for_replay(standby)
    watch(primary, {LAG: "500ms"}, ignore_standbys=None)
    wait_for_value(primary, LAG, lambda lag: lag == 0)
    return servers


def write(primary, rows=1):
    primary.sql("INSERT INTO written SELECT generate_series(1, %s::int)", [rows])


def pause(standby):
    standby.sql("SELECT pg_wal_replay_pause()")
    wait_until(lambda: standby.scalar("SELECT pg_get_wal_replay_pause_state()") == "paused")


def resume(standby):
    standby.sql("SELECT pg_wal_replay_resume()")


def wal_end(primary):
    return primary.scalar("SELECT pg_current_wal_insert_lsn()::text")


def heartbeats_during(primary, samples):
    start = wal_end(primary)
    next_samples(primary, LAG, samples)
    write(primary)
    end = primary.scalar("SELECT pg_current_wal_flush_lsn()::text")
    wal = primary.data_directory / "pg_wal"
    records = primary.run("pg_waldump", "-p", wal, "-s", start, "-e", end).stdout
    lengths = re.findall(r"len \(rec/tot\): +(\d+)/.*NOOP", records)
    # A record of its 24-byte header alone fails an assertion, in a Postgres built with them.
    assert all(int(length) > 24 for length in lengths)
    return len(lengths)


def assert_no_lag(cluster, samples=12):
    seen = {(row["value"], row["stale"]) for row in next_samples(cluster, LAG, samples)}
    assert seen == {(0, False)}


def test_heartbeats_are_written_only_while_a_standby_is_behind(trio):
    primary, first, _ = trio
    pause(first)
    write(primary)
    assert heartbeats_during(primary, 5) > 0
    resume(first)
    wait_for_value(primary, LAG, lambda lag: lag == 0)
    assert_no_lag(primary)
    assert heartbeats_during(primary, 10) == 0


def test_paused_replay_shows_within_two_samples_of_the_threshold(trio):
    primary, first, _ = trio
    watch(primary, {LAG: "1s"}, sample_interval="250ms")
    app = primary.connect()
    pause(first)
    before = primary.scalar("SELECT clock_timestamp()")
    write(primary)
    after = primary.scalar("SELECT clock_timestamp()")
    # The lag runs from the first sample after the write, and so trails the truth by at most one.
    noticed = next_samples(primary, LAG, 1)[0]["sampled_at"]
    row = wait_for_sample(primary, LAG, lambda row: row["value"] > 1000)
    began = row["sampled_at"] - timedelta(milliseconds=row["value"])
    assert before <= began <= max(after, noticed) + timedelta(milliseconds=5)
    assert refusal(app, BATCH).message_primary.endswith(LAG)
    resume(first)
    wait_until(lambda: attempt(app, BATCH) is None, "the barrier to lift")


def test_the_worst_of_two_standbys_counts(trio):
    primary, first, second = trio
    pause(first)
    write(primary)
    wait_for_value(primary, LAG, lambda lag: lag > 1000)
    pause(second)
    later = primary.scalar("SELECT clock_timestamp()")
    write(primary)

    def is_since_the_later_write(row):
        return row["sampled_at"] - timedelta(milliseconds=row["value"]) > later

    assert not is_since_the_later_write(next_samples(primary, LAG, 3)[-1])
    resume(first)
    wait_for_sample(primary, LAG, lambda row: row["value"] > 0 and is_since_the_later_write(row))


def test_a_delayed_standby_counts_unless_it_is_ignored(trio):
    primary, first, _ = trio
    first.configure({"recovery_min_apply_delay": "1h"})
    write(primary)
    wait_for_value(primary, LAG, lambda lag: lag > 200)
    watch(primary, {LAG: "500ms"}, ignore_standbys="other, first")
    wait_for_value(primary, LAG, lambda lag: lag == 0)
    assert heartbeats_during(primary, 3) == 0


def test_a_slow_standby_is_over_the_threshold_before_its_lag_is(trio):
    primary, first, _ = trio
    watch(primary, {LAG: "1min"})
    first.configure({"recovery_min_apply_delay": "1h"})
    pause(first)
    write(primary)
    write(primary, 50_000)
    row = wait_for_sample(primary, LAG, lambda row: row["value"] > 400)
    assert row["projected"] == row["value"]
    # It replays one row, and stops at that row's commit.
    resume(first)
    row = wait_for_sample(primary, LAG, lambda row: row["projected"] > 60_000)
    assert row["value"] < 60_000
    assert check(primary.admin)["reason"] == LAG


def test_a_standby_that_leaves_while_behind_makes_the_lag_stale(trio):
    primary, first, second = trio
    watch(primary, {LAG: "500ms"}, {"on_stale": "refuse"})
    pause(first)
    write(primary)
    wait_for_value(primary, LAG, lambda lag: lag > 300)
    first.stop()
    assert wait_for_error(primary, LAG, 'standby "first" disconnected')["stale"]
    assert not check(primary.admin)["ok"]

    # Staleness does not hide what is known of the other standby.
    watch(primary, {LAG: "500ms"}, {"on_stale": "allow"})
    assert check(primary.admin)["ok"]
    pause(second)
    write(primary)
    wait_for_sample(primary, LAG, lambda row: row["stale"] and (row["value"] or 0) > 500)
    assert not check(primary.admin)["ok"]

    resume(second)
    first.start()
    wait_for_value(primary, LAG, lambda lag: lag == 0)


def test_a_standby_that_was_behind_before_sampling_began_is_not_read_as_young(trio):
    primary, first, _ = trio
    primary.set_policy()
    pause(first)
    write(primary)
    primary.sql("SELECT pg_sleep(1)")
    for server in (primary, first):
        watch(server, {LAG: "500ms"})
        wait_for_sample(
            server, LAG, lambda row, at=server: (row["value"] or 0) > age_of_policy(at) + 500
        )


def age_of_policy(cluster):
    return cluster.scalar("SELECT extract(epoch FROM now() - pg_conf_load_time())::float8 * 1000")


def test_half_a_flushed_record_is_no_lag_on_either_side(trio):
    primary, first, _ = trio
    watch(first, {LAG: "500ms"})
    # Only the standby watches at first, so that no heartbeat flushes the rest.
    primary.set_policy()
    with primary.connect_superuser() as writer, writer.transaction():
        writer.execute("SELECT pg_logical_emit_message(true, 'test', repeat('x', 50000))")
        received = "SELECT pg_last_wal_receive_lsn() - pg_last_wal_replay_lsn() > 30000"
        flushed = wal_end(primary)
        done = f"{received} OR pg_last_wal_replay_lsn() >= '{flushed}'"
        wait_until(lambda: first.scalar(done), "the whole pages to arrive")
        assert_no_lag(first, 5)
        watch(primary, {LAG: "500ms"})
        next_samples(primary, LAG, 2)
        wait_for_value(primary, LAG, lambda lag: lag == 0)


def test_a_standby_measures_itself_through_loss_of_its_primary_and_promotion(make_cluster):
    primary = make_cluster(QUIET)
    primary.sql("CREATE TABLE written (n int)")
    standby = primary.standby()
    cascaded = standby.standby("cascaded")
    custom = [{"name": "recovering", "query": "SELECT pg_is_in_recovery()::int"}]
    watch(standby, {LAG: "300ms", "recovering": 5}, {"max_wait": "1min"}, custom_metrics=custom)
    assert wait_for_value(standby, "recovering") == 1
    pause(cascaded)
    write(primary)
    primary.wait_for_replay(standby)
    assert_no_lag(standby)

    pause(standby)
    write(primary)
    wait_for_value(standby, LAG, lambda lag: lag > 300)
    # A waiter's snapshot could hold up replay, so it is refused at once.
    assert refusal(standby.connect(), BATCH).message_primary.endswith(LAG)
    resume(standby)
    primary.stop()
    assert wait_for_error(standby, LAG, "not streaming")["stale"]

    assert standby.scalar("SELECT pg_promote()")
    wait_for_value(standby, "recovering", lambda value: value == 0)
    resume(cascaded)
    standby.wait_for_replay(cascaded)
    wait_for_value(standby, LAG, lambda lag: lag == 0)
    pause(cascaded)
    write(standby)
    wait_for_value(standby, LAG, lambda lag: lag > 300)
    waiter = Background(standby.connect(), BATCH)
    standby.wait_for_budget("batch", waiting=1)
    resume(cascaded)
    assert waiter.result()


@contextlib.contextmanager
def running(cluster, program, *arguments):
    command = [cluster.installation.program(program), *arguments]
    options = {"env": cluster.environment(SUPERUSER), "cwd": cluster.directory}
    # A session of its own, since pg_basebackup forks.
    process = subprocess.Popen(command, start_new_session=True, **options, **scratch.run_as_owner())
    try:
        yield process
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_backups_archivers_and_subscribers_are_not_standbys(make_cluster):
    primary, subscriber = make_cluster(QUIET), make_cluster()
    watch(primary, {LAG: "500ms"}, {"on_stale": "refuse"})
    assert_no_lag(primary, 2)
    for server in (primary, subscriber):
        server.sql("CREATE TABLE written (n int)")
    primary.sql("CREATE PUBLICATION everything FOR ALL TABLES")
    source = primary.conninfo(SUPERUSER)
    options = "PUBLICATION everything WITH (copy_data = false)"
    subscriber.sql(f"CREATE SUBSCRIPTION copy CONNECTION '{source}' {options}")
    write(primary)
    wait_until(lambda: subscriber.sql("TABLE written"), "the subscription to work")
    subscriber.sql("BEGIN; LOCK written")

    archive = scratch.new_directory("archive-")
    slowly = ("--checkpoint=fast", "--max-rate=32k", "--no-sync")
    with (
        running(primary, "pg_receivewal", "-D", archive, "--synchronous") as archiver,
        running(primary, "pg_basebackup", "-D", "backup", *slowly),
    ):
        wait_until(lambda: len(pids_of(primary, "walsender")) == 4, "four walsenders")
        archiver.send_signal(signal.SIGSTOP)
        write(primary, 1000)
        assert_no_lag(primary)
    assert_no_lag(primary, 3)
