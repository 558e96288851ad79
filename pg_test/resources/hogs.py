"""Statements that take much memory or disk, and what the kernel says that they took."""

import contextlib
import re
import subprocess
from collections.abc import Callable
from pathlib import Path

import psycopg
import pytest
from psycopg.errors import Diagnostic

from pg_test.harness import Cluster, Connection, scratch
from pg_test.one_budget import TAG

MEGABYTE = 2**20
OUT_OF_MEMORY, TOO_MANY_FILES = "53200", "53400"
#: Under these a table of any size is read by two workers.
PARALLEL = (
    "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0"
)
#: From Postgres 17, a sort of one column does not count its values against work_mem.
IN_ORDER = "ORDER BY wide, length(wide)"


def wide_rows(megabytes: float) -> str:
    series = f"generate_series(1, {round(megabytes * 1000)})"
    return f"(SELECT repeat(md5({series}::text), 31) AS wide) rows"


def sorting(megabytes: float, then: str = "1") -> str:
    """It sorts that much, and still holds it while it runs `then`."""
    last = f"SELECT wide FROM {wide_rows(megabytes)} {IN_ORDER} OFFSET {megabytes * 1000 - 1:g}"
    return f"SELECT {then} FROM ({last}) last"


def connect_for(resource: str, connection: Connection) -> Connection:
    """Make `sorting` take memory or temporary files on this connection."""
    connection.execute(f"SET work_mem = '{'2GB' if resource == 'memory' else '1MB'}'")
    return connection


def stopped(connection: Connection, query: str, tag: str = TAG) -> Diagnostic:
    try:
        connection.execute(f"{query} {tag}")
    except psycopg.Error as error:
        return error.diag
    raise AssertionError(f"not stopped: {query}")


def private_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"RssAnon:\s*(\d+) kB", status)[0]) / 1024


def megabytes_in(directory: Path) -> float:
    size = 0
    for path in directory.rglob("*"):
        with contextlib.suppress(FileNotFoundError):
            size += path.stat().st_size if path.is_file() else 0
    return size / MEGABYTE


def values(rows: int) -> str:
    """Its parsing takes over a kilobyte for each row."""
    listed = ",".join(f"({n},'a',1.5)" for n in range(rows))
    return f"SELECT count(*) FROM (VALUES {listed}) listed"


OWN_MOUNTS = ["unshare", "--map-current-user", "--keep-caps", "--mount"]


def tally(cluster: Cluster, guard: str) -> tuple[int, int]:
    [row] = cluster.view("guards", guard=guard)
    return row["actions"], row["warned"]


def with_own_mounts(make_cluster: Callable[..., Cluster], mount: str) -> Cluster:
    """A server that alone sees what this command mounts."""
    wrapper = [*OWN_MOUNTS, "sh", "-c", f'{mount} && exec "$0" "$@"']
    if subprocess.run([*wrapper, "true"], check=False, **scratch.run_as_owner()).returncode:
        pytest.skip("this system lets no user mount anything")
    return make_cluster(wrapper=wrapper)
