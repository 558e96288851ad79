"""Memory that no checkpoint of a running statement sees."""

import re
from pathlib import Path

import psycopg
import pytest

from pg_test.harness import scalar
from pg_test.resources.hogs import (
    OUT_OF_MEMORY,
    private_megabytes,
    stopped,
    values,
    wide_rows,
)

VALUES = values(100_000)


def peak_megabytes(pid):
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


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
