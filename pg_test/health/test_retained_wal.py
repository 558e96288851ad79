"""`archive_backlog`, `slot_backlog` and `standbys_missing`, with a real archive and standby."""

import pytest

from pg_test.harness import attempt, refusal, wait_until
from pg_test.metrics import BATCH, metric, wait_for_value, watch

SEGMENT = 2**20
SMALL_SEGMENTS = ["--wal-segsize=1"]
ALL_THREE = ("archive_backlog", "slot_backlog", "standbys_missing")


def fill_segments(cluster, count):
    for _ in range(count):
        cluster.sql("CREATE TEMP TABLE written (); DROP TABLE written; SELECT pg_switch_wal()")


def test_all_are_zero_with_no_archive_and_no_slot(cluster):
    watch(cluster, dict.fromkeys(ALL_THREE, 0))
    assert [wait_for_value(cluster, name) for name in ALL_THREE] == [0, 0, 0]


def test_archive_backlog_grows_while_archiving_fails_and_outlasts_a_crash(make_cluster):
    failing = {"archive_mode": True, "archive_command": "false"}
    cluster = make_cluster(failing, initdb_options=SMALL_SEGMENTS)
    watch(cluster, {"archive_backlog": "2.5 mb"})
    fill_segments(cluster, 1)
    before = wait_for_value(cluster, "archive_backlog", lambda size: size >= SEGMENT)
    fill_segments(cluster, 3)
    size = wait_for_value(cluster, "archive_backlog", lambda size: size == before + 3 * SEGMENT)
    detail = refusal(cluster.connect(), BATCH).message_detail
    assert f"archive_backlog is {size / SEGMENT:g} MB; the threshold is 2.5 MB" in detail

    cluster.restart("immediate")
    assert wait_for_value(cluster, "archive_backlog") >= size
    cluster.configure({"archive_command": "true"})
    fill_segments(cluster, 1)
    wait_for_value(cluster, "archive_backlog", lambda size: size == 0)
    assert attempt(cluster.connect(), BATCH) is None


def test_a_backlog_that_takes_many_slices_to_list_is_counted_whole(make_cluster):
    # With no archive_command, the archiver leaves the files alone.
    cluster = make_cluster({"archive_mode": True}, initdb_options=SMALL_SEGMENTS)
    status = cluster.data_directory / "pg_wal/archive_status"
    for number in range(20_000):
        (status / f"000000FF{number:016X}.ready").touch()
    watch(cluster, {"archive_backlog": "1MB"})
    waiting = len(list(status.glob("*.ready")))
    wait_for_value(cluster, "archive_backlog", lambda size: size == waiting * SEGMENT)


def test_slot_backlog_is_that_of_the_worst_valid_slot(make_cluster):
    quiet = {"wal_level": "logical", "autovacuum": False}
    cluster = make_cluster(quiet, initdb_options=SMALL_SEGMENTS)
    watch(cluster, {"slot_backlog": "3MB", "standbys_missing": 5})
    cluster.sql("SELECT pg_create_physical_replication_slot('never_used')")
    cluster.sql("SELECT pg_create_logical_replication_slot('stream', 'pgoutput')")
    fill_segments(cluster, 5)
    cluster.sql("CHECKPOINT; SELECT pg_create_physical_replication_slot('newer', true)")
    retained = "SELECT max(pg_current_wal_flush_lsn() - restart_lsn) FROM pg_replication_slots"
    wait_for_value(cluster, "slot_backlog", lambda size: size == cluster.scalar(retained))
    assert "the threshold is 3 MB" in refusal(cluster.connect(), BATCH).message_detail
    assert wait_for_value(cluster, "standbys_missing") == 2

    cluster.configure({"max_slot_wal_keep_size": "2MB"})
    lost = "SELECT wal_status = 'lost' FROM pg_replication_slots WHERE slot_name = 'stream'"
    wait_until(lambda: cluster.sql("CHECKPOINT") or cluster.scalar(lost), "the slot to be lost")
    wait_for_value(cluster, "slot_backlog", lambda size: size < 3 * SEGMENT)


def test_a_standby_is_missing_for_as_long_as_it_is_away(make_cluster):
    primary = make_cluster()
    primary.sql("SELECT pg_create_physical_replication_slot('replica')")
    standby = primary.standby(settings={"primary_slot_name": "replica"})
    app = primary.connect()
    watch(primary, {"standbys_missing": 0})
    assert wait_for_value(primary, "standbys_missing") == 0

    standby.stop()
    wait_for_value(primary, "standbys_missing", lambda count: count == 1)
    assert "standbys_missing is 1; the threshold is 0" in refusal(app, BATCH).message_detail
    watch(primary, {"standbys_missing": 0}, ignore_standbys="replica")
    wait_for_value(primary, "standbys_missing", lambda count: count == 0)
    watch(primary, {"standbys_missing": 0}, ignore_standbys=None)
    wait_for_value(primary, "standbys_missing", lambda count: count == 1)
    standby.start()
    wait_for_value(primary, "standbys_missing", lambda count: count == 0)
    assert attempt(app, BATCH) is None

    standby.sql("SELECT pg_create_physical_replication_slot('cascaded', true)")
    watch(standby, {"standbys_missing": 0, "slot_backlog": "1GB"})
    assert wait_for_value(standby, "standbys_missing") == 1
    before = wait_for_value(standby, "slot_backlog")
    primary.sql("CREATE TABLE written AS SELECT generate_series(1, 50000)")
    wait_for_value(standby, "slot_backlog", lambda size: size > before + SEGMENT)


def test_a_custom_metric_keeps_its_name(cluster, app):
    custom = [{"name": name, "query": "SELECT 7"} for name in ALL_THREE]
    limits = dict(zip(ALL_THREE, (5, "5s", 10), strict=True))
    watch(cluster, limits, custom_metrics=custom)
    assert [wait_for_value(cluster, name) for name in ALL_THREE] == [7, 7, 7]
    assert "archive_backlog is 7; the threshold is 5;" in refusal(app, BATCH).message_detail

    watch(cluster, {"archive_backlog": 5}, custom_metrics=None)
    wait_for_value(cluster, "archive_backlog", lambda size: size == 0)
    assert metric(cluster, "archive_backlog")["error"] is None


@pytest.mark.parametrize(
    ("thresholds", "problem"),
    [
        ('{"slot_backlog": "5s"}', 'it must be a size such as "1GB"'),
        ('{"slot_backlog": "5 gigs"}', "use B, kB, MB, GB or TB"),
        ('{"slot_backlg": "5GB"}', 'did you mean "slot_backlog"?'),
        ('{"standbys_missing": -1}', "it must be a number, 0 or more"),
    ],
)
def test_a_wrong_threshold_is_explained(cluster, thresholds, problem):
    budgets = f'[{{"name": "b", "thresholds": {thresholds}}}]'
    assert problem in cluster.scalar(
        "SELECT problem FROM traffic_control.validate(%s, '')", [budgets]
    )
