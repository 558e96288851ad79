"""Throttles and the off switch where ALTER SYSTEM, a reload or memfd_create cannot be used."""

import json
import shutil
import subprocess

import pytest
from psycopg import errors

from pg_test.harness import Background, attempt, notices, refusal, scratch, wait_until
from pg_test.jobs import CLOSED, job_settings, limit_jobs

from .test_throttle import STATEMENT, names, stored, throttle, unthrottle

SETTING = "traffic_control.throttles"
STORED_BY_0_1_0 = (
    '{"budgets":[{"name":"old","mode":"enforce","max_concurrency":0}],'
    '"rules":[{"budget":"old","tags":{"job":"old"}}]}'
)
DENY_MEMFD = """
#include <errno.h>
int memfd_create(const char *name, unsigned flags) { errno = EPERM; return -1; }
"""


@pytest.fixture(params=["read-only file", "allow_alter_system", "command line"])
def locked(request, make_cluster):
    """A server with a throttle in the setting, which ALTER SYSTEM cannot change."""
    server = make_cluster()
    server.sql(f"ALTER SYSTEM SET {SETTING} = '{STORED_BY_0_1_0}'")
    if request.param == "read-only file":
        (server.data_directory / "postgresql.auto.conf").chmod(0o400)
    elif request.param == "command line":
        server.arguments = ["-c", f"{SETTING}={STORED_BY_0_1_0}"]
    elif server.major < 17:
        pytest.skip("allow_alter_system came with Postgres 17")
    else:
        server.write_settings({"allow_alter_system": False})
    server.restart()
    return server


def test_throttles_are_added_and_lifted_for_good(locked):
    before = stored(locked)
    name = throttle(locked)
    refusal(locked.connect(), STATEMENT)
    locked.reload()
    assert names(locked) == ["old", name]
    unthrottle(locked, "old")
    locked.restart()
    assert names(locked) == [name]
    refusal(locked.connect(), STATEMENT)
    unthrottle(locked, name)
    locked.restart()
    assert (names(locked), stored(locked)) == ([], before)
    assert locked.status()["config_warning"] is None


def test_the_off_switch_admits_everything_until_it_is_undone(locked):
    limit_jobs(locked, report={"max_concurrency": 1, "max_wait": "10min"})
    Background(locked.connect(), "SELECT pg_sleep(600) /*job=report*/")
    locked.wait_for_budget("report", running=1)
    waiter = Background(locked.connect(), STATEMENT)
    locked.wait_for_budget("report", waiting=1)
    locked.sql("SELECT traffic_control.disable()")
    assert waiter.join() is None
    locked.restart()
    assert attempt(locked.connect(), "SELECT 1 /*job=old*/") is None
    assert locked.status()["enabled"] is False
    assert "traffic_control.enable()" in locked.status()["config_warning"]
    locked.sql("SELECT traffic_control.enable()")
    refusal(locked.connect(), "SELECT 1 /*job=old*/")
    assert locked.status()["config_warning"] is None


def test_the_off_switch_works_from_the_shell_and_with_broken_files(make_cluster):
    server = make_cluster(job_settings(report=CLOSED))
    app = server.connect()
    switch = server.write_file("traffic_control.disabled", "")
    server.reload()
    assert attempt(app, STATEMENT) is None
    switch.unlink()
    server.reload()
    refusal(app, STATEMENT)

    server.write_file("postgresql.auto.conf", "work_mem = '\n")
    (server.data_directory / "traffic_control.disabled.tmp").mkdir()
    said = notices(server.admin)
    server.sql("SELECT traffic_control.disable()")
    assert attempt(app, STATEMENT) is None
    assert "only until the next reload" in said[0]["message_primary"]


def test_the_privileges_are_those_of_alter_system(make_cluster):
    server = make_cluster()
    (server.data_directory / "postgresql.auto.conf").chmod(0o400)
    app = server.connect()
    for call, function, setting in (
        ("throttle('{}', '{}')", "throttle(jsonb, jsonb, interval)", "throttles"),
        ("disable()", "disable", "enabled"),
    ):
        for grant in (f"EXECUTE ON FUNCTION traffic_control.{function}",
                      f"ALTER SYSTEM ON PARAMETER traffic_control.{setting}"):  # fmt: skip
            with pytest.raises(errors.InsufficientPrivilege):
                app.execute(f"SELECT traffic_control.{call}")
            server.sql(f"GRANT {grant} TO app")
        app.execute(f"SELECT traffic_control.{call}")


def debian_reads(server):
    """Whether the parser behind pg_ctlcluster accepts postgresql.auto.conf."""
    path = server.data_directory / "postgresql.auto.conf"
    command = ["perl", "-MPgCommon", "-e", "PgCommon::read_conf_file($ARGV[0])", path]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def test_we_write_no_setting_that_debian_cannot_read(make_cluster):
    server = make_cluster()
    # Each quote takes two characters in the file.
    large = [throttle(server, {"tags": {"job": f"{n}" + "'" * 20_000}}) for n in range(4)]
    name = throttle(server)
    assert len(stored(server)) < 1000
    server.restart()
    assert names(server) == sorted([*large, name])
    assert server.status()["config_warning"] is None

    server.configure({SETTING: STORED_BY_0_1_0})
    assert "hides the setting" in server.status()["config_warning"]
    for each in large:
        unthrottle(server, each)
    assert name in stored(server)
    assert list(server.data_directory.glob("traffic_control?*")) == []


@pytest.mark.parametrize(("length", "is_readable"), [(65_534, True), (65_535, False)])
def test_an_operators_setting_that_debian_cannot_read_is_warned_of(cluster, length, is_readable):
    said = notices(cluster.admin)
    cluster.sql(f"ALTER SYSTEM SET traffic_control.rules = '{'[]'.ljust(length)}'")
    cluster.reload()
    warnings = [cluster.status()["config_warning"], *(notice["message_primary"] for notice in said)]
    assert ["pg_ctlcluster" in text for text in warnings if text] == [True] * 2 * (not is_readable)
    if is_readable and shutil.which("pg_ctlcluster"):
        assert debian_reads(cluster)


def test_a_misspelt_setting_is_reported_and_a_throttle_holds(cluster, app):
    cluster.write_settings({"work_mme": "1MB", "DateStyle": "ISO", "other.extension": 1})
    assert 'unknown setting "work_mme"' in cluster.status()["config_error"]
    name = throttle(cluster)
    refusal(app, STATEMENT)
    refusal(cluster.connect(), STATEMENT)

    cluster.configure({"work_mme": None, "traffic_control.budgest": "[]"})
    assert cluster.status()["config_error"] is None
    warning = wait_until(lambda: cluster.status()["config_warning"], "the reload")
    assert "traffic_control.budgest is not a setting" in warning
    assert names(cluster) == [name]


def test_throttles_and_reloads_at_once_lose_nothing(cluster):
    many = [{"budget": "b", "tags": {"n": n}} for n in range(2000)]
    cluster.write_file("many.json", json.dumps({"budgets": [{"name": "b"}], "rules": many}))
    calls = Background(
        cluster.connect_superuser(),
        "SELECT traffic_control.throttle('{}', jsonb_build_object('name', 't' || n)) AS name"
        " FROM generate_series(1, 30) n",
    )
    reloads = 0
    while not calls.done() or not reloads:
        reloads += 1
        cluster.set_policy([{"name": f"r{reloads}"}], policy_file="many.json")
    expected = sorted(["b", f"r{reloads}", *(row["name"] for row in calls.result())])
    wait_until(lambda: names(cluster) == expected, "the last reload")


@pytest.mark.parametrize("empty", [b"", b" \r\n", b"\xef\xbb\xbf", b"\xff\xfe\n\0", b"# header\n"])
def test_an_empty_policy_file_leaves_the_last_good_policy(cluster, app, empty):
    budget, rule = {"name": "b", "mode": "enforce", **CLOSED}, {"budget": "b"}
    cluster.write_file("policy.json", json.dumps({"budgets": [budget], "rules": [rule]}))
    cluster.set_policy(policy_file="policy.json")
    mark = cluster.log_mark()
    cluster.write_file("policy.json", empty)
    cluster.reload()
    refusal(app, STATEMENT)
    assert "is empty" in cluster.log_since(mark)
    throttle(cluster)
    assert "is empty" in cluster.status()["config_error"]
    cluster.write_file("policy.json", "{}")
    cluster.reload()
    wait_until(lambda: names(cluster) == ["throttle_1"], "the reload")


def test_it_governs_where_memfd_create_is_denied(make_cluster):
    shim = scratch.new_directory("shim-") / "deny.so"
    compiler = ["cc", "-shared", "-fPIC", "-x", "c", "-o", shim, "-"]
    subprocess.run(compiler, input=DENY_MEMFD, text=True, check=True)
    server = make_cluster(job_settings(mail=CLOSED), wrapper=["env", f"LD_PRELOAD={shim}"])
    app = server.connect()
    refusal(app, "SELECT 1 /*job=mail*/")
    limit_jobs(server, export=CLOSED)
    throttle(server)
    refusal(app, "SELECT 1 /*job=export*/")
    refusal(app, STATEMENT)
    assert "memfd:traffic_control" not in subprocess.getoutput(f"ls -l /proc/{server.pid}/fd")
    assert server.status()["config_error"] is None
    assert list(server.data_directory.glob("traffic_control?*")) == []
