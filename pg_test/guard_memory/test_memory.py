"""What is particular to memory: how it is taken, and how it goes back to the system."""

import pytest

from pg_test.harness import scalar, wait_until
from pg_test.one_budget import TAG, govern
from pg_test.resources.hogs import (
    OUT_OF_MEMORY,
    connect_for,
    private_megabytes,
    sorting,
    stopped,
    wide_rows,
)

#: A first read of each catalog leaves something in the caches, which pins the heap above the rest.
PIN_THE_HEAP = (
    "(SELECT count(pg_get_viewdef(oid)) FROM pg_class WHERE relkind = 'v' AND wide IS NOT NULL)"
)
#: Not on a unique key, or Postgres 18 would remove them.
JOINS = " AND ".join(f"t0.amhandler = t{n}.amhandler" for n in range(1, 14))
HOGS = {
    "aggregate": f"SELECT cardinality(array_agg(wide)) FROM {wide_rows(300)}",
    "planning": f"SELECT FROM {', '.join(f'pg_am t{n}' for n in range(14))} WHERE {JOINS}",
    "one function": "SELECT pg_sleep(60), wide FROM lpad('', 100000000, current_user) wide",
}


@pytest.mark.parametrize("hog", HOGS)
@pytest.mark.parametrize("begin", ["SELECT", "BEGIN"])
def test_what_a_stopped_statement_took_goes_back_to_the_system(cluster, app, hog, begin):
    govern(cluster, max_memory="30MB")
    app.execute(f"SET geqo = off; SET from_collapse_limit = 20; SET work_mem = '1GB'; {begin}")
    before = private_megabytes(app.info.backend_pid)
    assert stopped(app, HOGS[hog]).sqlstate == OUT_OF_MEMORY
    assert private_megabytes(app.info.backend_pid) < before + 8


@pytest.mark.parametrize("prepare", [False, True])
def test_a_finished_statement_leaves_no_memory_that_the_next_could_hide_in(cluster, app, prepare):
    govern(cluster, max_memory="100MB")
    connect_for("memory", app)
    # After it has freed one large block, the allocator keeps such blocks for itself.
    app.execute("SELECT length(repeat(current_user, 10000000))")
    before = private_megabytes(app.info.backend_pid)
    app.execute(f"{sorting(50, then=PIN_THE_HEAP)} {TAG}", prepare=prepare)
    wait_until(lambda: private_megabytes(app.info.backend_pid) < before + 15, timeout=5)


def test_shared_buffers_do_not_count(cluster, app):
    cluster.sql(f"CREATE TABLE wide AS SELECT * FROM {wide_rows(6)}; GRANT ALL ON wide TO app")
    govern(cluster, max_memory="3MB")
    assert scalar(app, f"SELECT count(md5(repeat(wide, 10))) FROM wide {TAG}") == 6000
