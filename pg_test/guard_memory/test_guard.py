"""The `memory` guard at checkpoints."""

from pg_test.harness import hold_slot, notices, scalar, scratch
from pg_test.resources.hogs import (
    OUT_OF_MEMORY,
    connect_for,
    sorting,
    tally,
    with_own_mounts,
)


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
