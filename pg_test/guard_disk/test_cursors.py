"""Temporary files that outlast their statement."""

from pathlib import Path

import pytest

from pg_test.harness import scalar, wait_until
from pg_test.one_budget import TAG, govern
from pg_test.resources.hogs import (
    TOO_MANY_FILES,
    megabytes_in,
    sorting,
    stopped,
    wide_rows,
)


def declare(name, megabytes, tag=TAG):
    return f"DECLARE {name} CURSOR WITH HOLD FOR SELECT wide FROM {wide_rows(megabytes)} {tag}"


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
