"""Memory and files that no checkpoint of a running statement sees."""

import re
from pathlib import Path

import psycopg
import pytest

from pg_test.harness import scalar, wait_until
from pg_test.one_budget import TAG, govern
from pg_test.resources.hogs import (
    OUT_OF_MEMORY,
    TOO_MANY_FILES,
    megabytes_in,
    private_megabytes,
    sorting,
    stopped,
    values,
    wide_rows,
)

VALUES = values(100_000)


def peak_megabytes(pid):
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def declare(name, megabytes, tag=TAG):
    return f"DECLARE {name} CURSOR WITH HOLD FOR SELECT wide FROM {wide_rows(megabytes)} {tag}"


@pytest.mark.parametrize("how", ["query", "PREPARE", "Parse"])
def test_memory_limit_covers_parsing(cluster, how):
    cluster.set_policy(protect="memory", memory_limit="40MB")
    app = cluster.connect()
    pid = app.info.backend_pid
    peak, private = peak_megabytes(pid), private_megabytes(pid)
    with pytest.raises(psycopg.errors.OutOfMemory, match="the memory guard stopped"):
        app.execute(
            f"PREPARE p AS {VALUES}" if how == "PREPARE" else VALUES, prepare=how == "Parse"
        )
    assert peak_megabytes(pid) < peak + 80
    assert scalar(app, values(1000)) == 1000
    assert private_megabytes(pid) < private + 15
    [event] = cluster.view("events", pid=pid)
    assert "VALUES" in event["query"]


def test_parsing_is_not_refused_where_the_guard_does_not_enforce(cluster):
    exempt = [{"exempt": True, "tags": {"job": "vital"}}]
    cluster.set_policy(rules=exempt, protect="memory", memory_limit="10MB")
    query, app = values(30_000), cluster.connect()
    assert stopped(app, query, tag="").sqlstate == OUT_OF_MEMORY
    assert scalar(app, f"{query} /*job='vital'*/") == 30_000
    assert cluster.scalar(query) == 30_000
    cluster.set_policy(protect="memory=warn")
    assert scalar(app, query) == 30_000


def test_a_program_that_copy_runs_has_no_limit(cluster):
    cluster.set_policy(protect="memory", memory_limit="10MB")
    program = "head -c 50000000 /dev/zero | tail -c 50000000 > /dev/null"
    cluster.connect_superuser().execute(f"COPY (SELECT WHERE false) TO PROGRAM '{program}'")


def test_memory_limit_counts_the_pieces_of_a_cursor_together(cluster, app):
    cluster.set_policy(protect="memory", memory_limit="30MB")
    app.execute("SET work_mem = '1GB'; BEGIN")
    app.execute(f"DECLARE c SCROLL CURSOR FOR SELECT wide FROM {wide_rows(200)}")
    with pytest.raises(psycopg.errors.OutOfMemory):
        [app.execute("MOVE 200 IN c") for _ in range(300)]


def test_a_connection_that_keeps_more_than_memory_limit_is_reported_once(cluster, app):
    cluster.set_policy(protect="memory", memory_limit="10MB")
    for n in range(600):
        app.execute(f"PREPARE p{n} AS SELECT '{'x' * 30000}'::text")
    [event] = cluster.view("events")
    assert (event["pid"], event["outcome"]) == (app.info.backend_pid, "warned")
    assert "of memory between statements. memory_limit is 10 MB" in cluster.log_since()


@pytest.mark.parametrize("end", ["CLOSE ALL", "disconnect"])
def test_held_cursors_count_towards_max_temp_until_they_are_closed(cluster, app, end):
    govern(cluster, max_temp="50MB")
    other, files = cluster.connect(), cluster.data_directory / "base/pgsql_tmp"
    app.execute(declare("untagged", 20, tag=""))
    app.execute(declare("a", 20))
    app.execute(declare("b", 20))
    assert stopped(app, declare("c", 30)).sqlstate == TOO_MANY_FILES
    assert stopped(other, declare("c", 30)).sqlstate == TOO_MANY_FILES
    assert app.execute("MOVE ALL IN a").rowcount == 20_000
    pid = app.info.backend_pid
    app.close() if end == "disconnect" else app.execute(end)
    wait_until(lambda: megabytes_in(files) == 0)
    wait_until(lambda: not app.closed or not Path(f"/proc/{pid}").exists())
    assert scalar(other, f"{sorting(40)} {TAG}") == 1


@pytest.mark.parametrize("sizes", [[200], [20] * 6])
def test_a_commit_that_stores_too_much_is_rolled_back(cluster, app, sizes):
    govern(cluster, max_temp="50MB")
    app.execute("BEGIN; CREATE TABLE made ()")
    for n, size in enumerate(sizes):
        app.execute(declare(f"c{n}", size))
    assert stopped(app, "COMMIT", tag="").sqlstate == TOO_MANY_FILES
    assert scalar(app, "SELECT to_regclass('made')") is None
    # Postgres keeps the cursors that it had stored before the failure.
    app.execute("CLOSE ALL")
    assert scalar(app, f"{sorting(40)} {TAG}") == 1
