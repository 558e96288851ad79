"""Beside another extension that hooks the planner, hints win and the guard still works."""

from dataclasses import replace
from pathlib import Path

import pytest

from pg_test.harness import rows
from pg_test.harness.compiler import build_c

from .callers import SETTINGS, set_up
from .flips import BY_NAME


@pytest.fixture(scope="module", autouse=True)
def _library():
    build_c(Path(__file__).with_name("hints.c"))


@pytest.mark.parametrize("libraries", ["hints, traffic_control", "traffic_control, hints"])
def test_hints_win(make_cluster, libraries):
    cluster = make_cluster({**SETTINGS, "shared_preload_libraries": libraries})
    [caller] = set_up(cluster, [BY_NAME["outer_join"]]).values()
    usual = caller.plan()
    caller.flip_and_restore()
    assert caller.plan() == usual
    assert "Index" not in caller.plan(before="/*+ SeqScan */ ")


def test_a_library_that_is_loaded_in_the_middle_of_planning(cluster):
    """It hooks on top of ours, which are in the chain only for that planning."""
    cluster.sql("CREATE FUNCTION one() RETURNS int LANGUAGE c IMMUTABLE AS 'hints'")
    cluster.sql(
        "CREATE FUNCTION lazy() RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN one(); END'"
    )
    flip = replace(BY_NAME["outer_join"], name="loaded")
    flip.create(cluster, 400)
    connection = cluster.connect_superuser()
    connection.execute("SET traffic_control.test_outlines = same")
    query = flip.query.replace("%(n)s", "lazy()")
    assert rows(connection, query) == rows(connection, query) == [{"count": 8, "sum": 8}]
    assert cluster.view("plan_counts")[0]["replaced"] >= 2
    assert "Index" not in str(rows(connection, f"/*+ SeqScan */ EXPLAIN {query}"))
