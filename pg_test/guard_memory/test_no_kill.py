"""Ordinary ways to run out of memory, in a real control group. The kernel must kill nobody."""

import contextlib
import os
import re
from pathlib import Path

import psycopg
import pytest

from pg_test.harness import Background, Cluster, scalar, wait_until
from pg_test.resources.hogs import MEGABYTE, OUT_OF_MEMORY, stopped, values, wide_rows

#: Smaller than a real server's, since the time goes into filling it.
MEGABYTES = int(os.environ.get("CGROUP_MEGABYTES", "320"))
ROWS = wide_rows(2 * MEGABYTES)
STOPPED = "Traffic Control: the memory guard stopped this statement"
CLOSED = "Traffic Control: the memory guard closed this connection"
JOINS = " AND ".join(f"t0.amhandler = t{n}.amhandler" for n in range(1, 18))


def text(megabytes):
    return f"repeat(repeat(current_user, 1000), {round(megabytes * MEGABYTE / 3000)})"


HOGS = {
    # The first three fit until their result is copied.
    "string_agg": f"SELECT length(string_agg(wide, '')) FROM {wide_rows(0.6 * MEGABYTES)}",
    "array_agg": f"SELECT cardinality(array_agg(wide)) FROM {wide_rows(0.6 * MEGABYTES)}",
    "json_agg": f"SELECT json_agg(wide) IS NULL FROM {wide_rows(0.6 * MEGABYTES)}",
    "hash aggregate": "SELECT count(*) FROM "
    "(SELECT n FROM (SELECT generate_series(1, 100000000) n) s GROUP BY n) groups",
    "one call": f"SELECT length({text(0.9 * MEGABYTES)})",
    "values": values(1000 * MEGABYTES),
    "explain": f"EXPLAIN SELECT FROM {', '.join(f'pg_am t{n}' for n in range(18))} WHERE {JOINS}",
}
ROOMY = (
    "SET work_mem = '8GB'; SET enable_sort = off; SET geqo = off; SET from_collapse_limit = 20;"
    "SET jit = on"
)


@pytest.fixture(scope="module")
def group():
    own = re.findall(r":memory:/(.*)", Path("/proc/self/cgroup").read_text())
    try:
        path = Path("/sys/fs/cgroup/memory", own[0], f"traffic_control-{os.getpid()}")
        path.mkdir()
    except (IndexError, OSError):
        pytest.skip("no control group of version 1 can be made here")
    try:
        (path / "memory.limit_in_bytes").write_text(str(MEGABYTES * MEGABYTE))
        (path / "memory.swappiness").write_text("0")
        (path / "cgroup.procs").chmod(0o666)
        yield path
    finally:
        wait_until(lambda: not (path / "cgroup.procs").read_text())
        path.rmdir()


@pytest.fixture(scope="module")
def confined(group):
    wrapper = ["sh", "-c", f'echo $$ > {group}/cgroup.procs && exec "$0" "$@"']
    with Cluster({"traffic_control.protect": "memory"}, wrapper=wrapper) as cluster:
        yield cluster


@pytest.fixture
def connect(confined, group):
    def kills():
        return re.findall(r"oom_kill (\d+)", (group / "memory.oom_control").read_text())

    before = kills()
    wait_until(confined.is_ready)
    with contextlib.ExitStack() as connections:
        yield lambda: connections.enter_context(contextlib.closing(confined.connect()))
    assert kills() == before
    wait_until(lambda: not confined.sql("SELECT 1 FROM pg_stat_activity WHERE usename = 'app'"))


@pytest.mark.parametrize("hog", HOGS)
def test_a_hog_is_stopped_and_its_connection_goes_on(confined, connect, hog):
    app = connect()
    app.execute(ROOMY)
    error = stopped(app, HOGS[hog])
    assert (error.sqlstate, error.message_primary) == (OUT_OF_MEMORY, STOPPED)
    assert len(confined.view("events", pid=app.info.backend_pid, reason="memory")) == 1
    assert scalar(app, f"SELECT length(string_agg(wide, '')) FROM {wide_rows(20)}") == 19_840_000


@pytest.mark.parametrize("hog", ["one call", "values"])
def test_several_hogs_at_once(connect, hog):
    for statement in [Background(connect(), HOGS[hog]) for _ in range(4)]:
        assert statement.error().sqlstate == OUT_OF_MEMORY


def test_what_fits_is_not_refused(connect):
    app = connect()
    for _ in range(3):
        assert scalar(app, f"SELECT octet_length({text(0.5 * MEGABYTES)})") > 0


def test_many_small_sorts(connect):
    sorts = " UNION ALL ".join(
        [f"(SELECT wide FROM {wide_rows(3.3)} ORDER BY 1, length(wide))"] * 3
    )
    query = f"SELECT pg_sleep(3), count(*) FROM ({sorts} OFFSET 9899) last"
    statements = [Background(it, query) for it in [connect() for _ in range(MEGABYTES * 9 // 102)]]
    outcomes = {error and error.sqlstate for error in (it.join() for it in statements)}
    assert outcomes == {None, OUT_OF_MEMORY}


def growing(kind):
    if kind == "scroll cursor":
        yield f"{ROOMY}; BEGIN; DECLARE c SCROLL CURSOR FOR SELECT wide FROM {ROWS}"
    for n in range(20 * MEGABYTES):
        yield {
            "scroll cursor": "MOVE 200 IN c",
            "prepared statements": f"PREPARE p{n} AS SELECT '{'x' * 30000}'::text",
        }[kind]


@pytest.mark.parametrize("kind", ["scroll cursor", "prepared statements"])
def test_a_connection_that_only_grows_is_closed(confined, connect, kind):
    app, other = connect(), connect()
    pid = app.info.backend_pid
    with pytest.raises(psycopg.Error):  # noqa: PT012
        for statement in growing(kind):
            app.execute(statement)
    [event] = confined.view("events", pid=pid)
    assert (event["reason"], event["outcome"]) == ("memory", "cancelled")
    assert scalar(other, "SELECT 1") == 1


def test_an_idle_connection_that_keeps_most_is_closed_for_a_smaller_statement(confined, connect):
    keeper, app = connect(), connect()
    keeper.execute(ROOMY)
    keeper.execute(f"DECLARE c CURSOR WITH HOLD FOR SELECT wide FROM {wide_rows(0.55 * MEGABYTES)}")
    app.execute("SET work_mem = '8GB'")
    sort = f"SELECT wide FROM {wide_rows(0.35 * MEGABYTES)} ORDER BY 1, length(wide) OFFSET 1e9"
    assert app.execute(sort).fetchall() == []
    confined.wait_for_log(f"[{keeper.info.backend_pid}] FATAL:  {CLOSED}")
