"""Statements that are hard on a server, each in its own way."""

import time

from pg_test.harness import Cluster

CLIENTS = 16
PARALLEL_CLIENTS = 4
TAG = "/*job='report'*/"
RULE = {"budget": "reports", "tags": {"job": "report"}}

#: A quarter of a second or so, and far more than its plan's cost suggests.
SCAN = f"SELECT max(md5(repeat(aid || filler, 12))) FROM pgbench_accounts {TAG}"
#: Minutes of work in one statement.
ENDLESS_SCAN = f"SELECT max(md5(repeat(aid || filler, 10000))) FROM pgbench_accounts {TAG}"
ENDLESS_LOOP = f"DO $$ BEGIN FOR n IN 1..2000000000 LOOP PERFORM n; END LOOP; END $$ {TAG}"
ENDLESS_INDEX = (
    f"CREATE INDEX ON pgbench_accounts (md5(repeat(aid::text || filler::text, 10000))) {TAG}"
)

#: A connection's settings under which a scan of the accounts gets two workers.
PARALLEL = {
    "max_parallel_workers_per_gather": "2",
    "parallel_setup_cost": "0",
    "min_parallel_table_scan_size": "0",
}
#: And under which the planner tries every order of a join.
EXHAUSTIVE = {"geqo": "off", "from_collapse_limit": "100"}

#: 300 waits of a millisecond, with a little work after each: a scan that reads from a disk.
#: pg_sleep rounds up to whole milliseconds, and would make two of 0.001.
DISK_BOUND = (
    "SELECT count(pg_sleep(0.0009)::text || md5(repeat(n::text, 500))) "
    f"FROM generate_series(100, 399) n {TAG}"
)

_WIDE_ROWS = "SELECT repeat(md5(generate_series(1, {})::text), 32) AS wide"


def planning(tables: int) -> str:
    """A join of a table of one row. Under EXHAUSTIVE, each table triples the planning."""
    names = ", ".join(f"pgbench_branches b{number}" for number in range(tables))
    # Not on its key, or Postgres 18 would remove them.
    joins = " AND ".join(f"b0.bbalance = b{number}.bbalance" for number in range(1, tables))
    return f"SELECT count(*) FROM {names} WHERE {joins} {TAG}"


def memory_hog(megabytes: int) -> str:
    """It gathers that much, whatever work_mem is, and needs twice that to finish."""
    rows = _WIDE_ROWS.format(megabytes * 1000)
    return f"SELECT cardinality(array_agg(wide)) FROM ({rows}) rows {TAG}"


def spilling_sort(megabytes: int) -> str:
    """It writes that much to temporary files, given a smaller work_mem."""
    # From Postgres 17, a sort of one column does not count its values against work_mem.
    rows = f"SELECT * FROM ({_WIDE_ROWS.format(megabytes * 1000)}) rows ORDER BY wide, length(wide)"
    return f"SELECT count(*) FROM ({rows}) sorted {TAG}"


def taking(cluster: Cluster, milliseconds: float) -> str:
    """A query that uses about that much CPU on this machine, by a trial that no rule sees."""
    query = "SELECT max(md5(aid || filler)) FROM pgbench_accounts WHERE aid <= {} " + TAG
    trial_rows, times = 10_000, []
    for _ in range(5):
        start = time.monotonic()
        cluster.sql(query.format(trial_rows))
        times.append((time.monotonic() - start) * 1000)
    return query.format(round(trial_rows * milliseconds / min(times)))
