"""The `disk` guard."""

import os
import re

from pg_test.harness import hold_slot, scalar, scratch
from pg_test.resources.hogs import (
    MEGABYTE,
    TOO_MANY_FILES,
    connect_for,
    megabytes_in,
    sorting,
    stopped,
    tally,
    wide_rows,
    with_own_mounts,
)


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
