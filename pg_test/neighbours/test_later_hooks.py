"""An extension that hooks `ProcessUtility` after us does not take its statements out of budgets."""

import shutil
from pathlib import Path

import pytest

from pg_test.harness import notices, scalar
from pg_test.harness.compiler import build_c
from pg_test.one_budget import TAG, assert_refused, counters, govern

ANALYZE = f"ANALYZE t {TAG}"


@pytest.fixture(scope="module")
def libraries():
    """Ten copies, each of which puts a hook on top when it is loaded."""
    first = build_c(Path(__file__).with_name("takes_over.c"))
    others = [first.with_stem(f"takes_over_{n}") for n in range(1, 10)]
    for copy in others:
        shutil.copy(first, copy)
    return [library.stem for library in (first, *others)]


def check_governed(cluster, connection):
    connection.execute("CREATE TABLE t (n int)")
    received = notices(connection)
    govern(cluster, max_concurrency=0)
    assert_refused(connection, "max_concurrency", ANALYZE)
    assert not received

    govern(cluster, max_concurrency=1)
    connection.execute(ANALYZE)
    assert [notice["message_primary"] for notice in received] == ["taken over"]
    # These two pass through every layer, and count once.
    connection.execute(f"CREATE INDEX ON t (n) {TAG}")
    connection.execute(f"CREATE TABLE u AS SELECT 1 {TAG}", prepare=True)
    assert counters(cluster, "refused", "admitted", "running") == (1, 3, 0)


def test_loaded_in_each_backend(cluster, libraries):
    cluster.configure({"session_preload_libraries": libraries[0]})
    check_governed(cluster, cluster.connect())


def test_preloaded_after_us(make_cluster, libraries):
    cluster = make_cluster({"shared_preload_libraries": f"traffic_control, {libraries[0]}"})
    check_governed(cluster, cluster.connect())


def test_loaded_one_by_one_in_a_session(cluster, libraries):
    connection = cluster.connect_superuser()
    for library in libraries[:3]:
        connection.execute(f"LOAD '{library}'")
    check_governed(cluster, connection)


def test_more_of_them_than_we_have_layers(cluster, libraries):
    connection = cluster.connect_superuser()
    for library in libraries:
        connection.execute(f"LOAD '{library}'")
    govern(cluster, max_concurrency=0)
    assert_refused(connection, "max_concurrency", f"CREATE TABLE t (n int) {TAG}")
    connection.execute("CREATE TABLE t (n int)")
    assert scalar(connection, "SELECT count(*) FROM t") == 0
