"""The `memory` and `disk` guards."""

import os
import re
import subprocess

import pytest

from pg_test.harness import hold_slot, notices, scalar, scratch
from pg_test.resources.hogs import (
    MEGABYTE,
    OUT_OF_MEMORY,
    TOO_MANY_FILES,
    connect_for,
    megabytes_in,
    sorting,
    stopped,
    wide_rows,
)

OWN_MOUNTS = ["unshare", "--map-current-user", "--keep-caps", "--mount"]


def tally(cluster, guard):
    [row] = cluster.view("guards", guard=guard)
    return row["actions"], row["warned"]


def with_own_mounts(make_cluster, mount):
    """A server that alone sees what this command mounts."""
    wrapper = [*OWN_MOUNTS, "sh", "-c", f'{mount} && exec "$0" "$@"']
    if subprocess.run([*wrapper, "true"], check=False, **scratch.run_as_owner()).returncode:
        pytest.skip("this system lets no user mount anything")
    return make_cluster(wrapper=wrapper)


def test_memory_limit_is_for_all_statements_together(cluster):
    cluster.set_policy(protect="on", memory_limit="60MB")
    superuser = connect_for("memory", cluster.connect_superuser())
    with hold_slot(cluster, "", superuser, sorting(40, then="{block}")) as large:
        assert scalar(connect_for("memory", cluster.connect()), sorting(30)) == 1
        error = large.statement.error().diag
    assert error.sqlstate == OUT_OF_MEMORY
    assert error.message_primary == "Traffic Control: the memory guard stopped this statement"
    assert "memory_limit is 60 MB" in error.message_detail
    [event] = cluster.view("events", outcome="cancelled")
    assert (event["budget"], event["reason"], event["pid"]) == (None, "memory", large.pid)
    assert tally(cluster, "memory")[0] >= 1


def test_what_the_memory_guard_leaves_alone(cluster):
    exempt = [{"exempt": True, "tags": {"job": "vital"}}]
    cluster.set_policy(rules=exempt, protect="memory", memory_limit="20MB")
    app = connect_for("memory", cluster.connect())
    assert scalar(app, f"{sorting(50)} /*job='vital'*/") == 1
    bypassing = cluster.connect_superuser(options="-c traffic_control.bypass=on")
    assert scalar(connect_for("memory", bypassing), sorting(50)) == 1
    for settings in ({"protect": "disk"}, {"protect": "on", "memory_limit": None}):
        cluster.set_policy(**settings)
        assert scalar(app, sorting(50)) == 1
    assert tally(cluster, "memory") == (0, 0)


def test_guards_only_warn_in_warn_mode(cluster):
    cluster.set_policy(protect="warn", memory_limit="20MB")
    app = connect_for("memory", cluster.connect())
    told = notices(app)
    assert scalar(app, sorting(60)) == 1
    warning = "Traffic Control: the memory guard would have stopped this statement"
    assert [it["message_primary"] for it in told] == [warning]
    assert tally(cluster, "memory") == (0, 1)


def test_the_memory_guard_follows_what_the_machine_has_left(make_cluster):
    meminfo = scratch.new_directory("meminfo-") / "meminfo"

    def leave(megabytes):
        meminfo.write_text(f"MemTotal: {1000 * 1024} kB\nMemAvailable: {megabytes * 1024} kB\n")

    leave(500)
    cluster = with_own_mounts(make_cluster, f"mount --bind {meminfo} /proc/meminfo")
    cluster.set_policy(protect="on")
    small, large = (connect_for("memory", cluster.connect()) for _ in range(2))
    with (
        hold_slot(cluster, "", small, sorting(8, then="{block}")) as spared,
        hold_slot(cluster, "", large, sorting(40, then="{block}")) as victim,
    ):
        leave(90)
        error = victim.statement.error().diag
        assert error.sqlstate == OUT_OF_MEMORY
        assert "had 90 MB free; the reserve is 100 MB" in error.message_detail
        assert scalar(large, sorting(8)) == 1
    assert spared.statement.join() is None


def test_the_disk_guard_keeps_a_tablespace_from_filling(make_cluster):
    location = scratch.new_directory("tablespace-")
    cluster = with_own_mounts(
        make_cluster, f"mount -t tmpfs -o size=100m,mode=700 small {location}"
    )
    cluster.sql(f"CREATE TABLESPACE small LOCATION '{location}'")
    cluster.sql("GRANT ALL ON TABLESPACE small TO app")
    app, elsewhere = (connect_for("temp", cluster.connect()) for _ in range(2))
    app.execute("SET temp_tablespaces = small")
    assert "No space left on device" in stopped(app, sorting(150)).message_primary

    cluster.set_policy(protect="on", min_free_disk="40%")
    with hold_slot(cluster, "", elsewhere, sorting(80, then="{block}")) as larger:
        error = stopped(app, sorting(150))
        assert scalar(app, sorting(25)) == 1
    assert larger.statement.join() is None
    assert error.sqlstate == TOO_MANY_FILES
    assert error.message_primary == "Traffic Control: the disk guard stopped this statement"
    assert "min_free_disk is 40 MB" in error.message_detail


def test_a_disk_that_is_short_for_other_reasons_fails_no_small_sort(cluster):
    app = connect_for("temp", cluster.connect())
    disk = os.statvfs(cluster.data_directory)
    free = disk.f_bavail * disk.f_frsize // MEGABYTE
    cluster.set_policy(protect="on", min_free_disk="100%")
    assert scalar(app, sorting(30)) == 1

    cluster.set_policy(protect="on", min_free_disk=f"{free + 100}MB")
    assert scalar(app, sorting(10)) == 1
    assert tally(cluster, "disk") == (0, 0)
    error = stopped(app, sorting(1000))
    assert error.sqlstate == TOO_MANY_FILES
    assert float(re.findall(r"held ([\d.]+) MB", error.message_detail)[0]) >= 16
    app.execute(f"BEGIN; DECLARE held CURSOR WITH HOLD FOR SELECT wide FROM {wide_rows(1000)}")
    assert stopped(app, "COMMIT").sqlstate == TOO_MANY_FILES
    assert megabytes_in(cluster.data_directory / "base/pgsql_tmp") == 0
