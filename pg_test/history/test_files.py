"""History outlives crashes and damage, stays within its size, and belongs to one server."""

import os
import signal
import subprocess

import pytest

from pg_test.harness import Background, notices, scalar, scratch, wait_until
from pg_test.history.records import RECORDER, directory, history, incident, leave_a_mark, recorded
from pg_test.resources.hogs import OWN_MOUNTS


def test_a_crash_is_an_incident_and_damage_loses_only_its_part(make_cluster):
    cluster = make_cluster()
    leave_a_mark(cluster, "before")
    sleeper = Background(cluster.connect(), "SELECT pg_sleep(600) AS last_words /*mark=busy*/")
    recorded(cluster, "tags.mark", "busy", sessions=1 / 3600)
    mark = cluster.log_mark()
    os.kill(sleeper.pid, signal.SIGKILL)
    cluster.wait_for_log("(crash) ended", mark)
    cluster.wait_for_log("ready to accept connections", mark)
    cluster.admin.close()
    crash = incident(cluster, "crash")
    assert crash["query"] == "SELECT pg_sleep(?) AS last_words"
    assert crash["ended"] >= crash["started"]

    cluster.sql(f"SELECT pg_terminate_backend(pid, 10000) FROM ({RECORDER}) recorder")
    wait_until(lambda: cluster.sql(RECORDER))
    cluster.stop()
    for path in directory(cluster).iterdir():
        path.write_bytes(b"\xffTC\x01junk" + path.read_bytes() + b"\xffTC\x01\xff\xff")
    (directory(cluster) / "state").write_bytes(b"")
    cluster.start()
    leave_a_mark(cluster, "after")
    assert history(cluster, "tags.mark")["before"]["statements"] == 1
    assert cluster.view("incidents") == [crash]


def test_a_standby_has_only_its_own_history(make_cluster):
    primary = make_cluster()
    primary.sql("SELECT traffic_control.disable(), traffic_control.enable()")
    leave_a_mark(primary, "primary")
    standby = primary.standby()
    leave_a_mark(standby, "standby")
    standby.restart()
    assert list(history(standby, "tags.mark")) == ["standby"]
    assert standby.view("incidents") == standby.view("changes") == []
    assert list(history(primary, "tags.mark")) == ["primary"]


def test_a_recorder_without_a_slot_is_reported(make_cluster):
    cluster = make_cluster({"max_worker_processes": 3})
    warnings = notices(cluster.admin)
    assert cluster.view("incidents") == cluster.sql(RECORDER) == []
    assert [it["message_hint"] for it in warnings] == ["Raise max_worker_processes."]


def test_size_zero_is_off(make_cluster):
    cluster = make_cluster()
    leave_a_mark(cluster, "before")
    cluster.set_policy(history_size=0)
    wait_until(lambda: not list(directory(cluster).iterdir()))
    cluster.connect().execute("SELECT pg_sleep(0.01) /*mark=meanwhile*/")
    cluster.sql("SELECT traffic_control.disable(), traffic_control.enable()")
    assert not list(directory(cluster).iterdir())
    cluster.set_policy(history_size="1MB")
    wait_until(lambda: (directory(cluster) / "state").exists())
    leave_a_mark(cluster, "after")
    assert list(history(cluster, "tags.mark")) == ["after"]


def test_a_full_disk_loses_history_and_nothing_else(make_cluster):
    mount = "mkdir -p data/traffic_control && mount -t tmpfs -o size=64k none data/traffic_control"
    if subprocess.run([*OWN_MOUNTS, "true"], check=False, **scratch.run_as_owner()).returncode:
        pytest.skip("this system lets no user mount anything")
    fill = "{ head -c 64k /dev/zero > data/traffic_control/filler || true; }"
    wrapper = [*OWN_MOUNTS, "sh", "-c", f'{mount} && {fill} && exec "$0" "$@"']
    cluster = make_cluster(wrapper=wrapper)
    cluster.restart("immediate")
    cluster.wait_for_log("could not write history")
    recorder = cluster.scalar(RECORDER)
    cluster.sql("SELECT traffic_control.disable(), traffic_control.enable()")
    assert scalar(cluster.connect(), "SELECT 1") == 1
    crash = incident(cluster, "crash")

    cluster.sql(f"COPY (SELECT WHERE false) TO '{directory(cluster)}/filler'")
    leave_a_mark(cluster, "after")
    names = "SELECT 1 FROM pg_ls_dir('traffic_control') name WHERE name ^@ 'incidents'"
    wait_until(
        lambda: cluster.sql(f"{names} AND (pg_stat_file('traffic_control/' || name)).size > 0")
    )
    assert cluster.view("incidents") == [crash]
    assert cluster.scalar(RECORDER) == recorder
