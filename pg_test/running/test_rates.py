"""`wal_rate` and `read_rate` pause, and never refuse. Their burst is one second's worth."""

import pytest

from pg_test.harness import Background, notices, scalar, wait_until
from pg_test.one_budget import RULE, TAG, counters, govern, message
from pg_test.running.endless import activity, cancel, paused

FILL = "INSERT INTO filled SELECT n, repeat('x', 500) FROM generate_series(1, {}) n"
KB = 1024


@pytest.fixture
def app(app):
    app.execute("CREATE TABLE filled (n int, filler text) WITH (parallel_workers = 2)")
    return app


@pytest.mark.parametrize(
    "query", [FILL.format(200_000), "CREATE INDEX ON filled (filler, n)", "VACUUM FULL filled"]
)
def test_a_statement_pauses_for_its_wal_until_the_rate_is_lifted(cluster, app, query):
    app.execute(FILL.format(50_000))
    govern(cluster, wal_rate="1kB/s")
    statement = paused(cluster, app, query)
    assert activity(cluster, statement, reason="wal_rate")["wal_bytes"] > KB
    govern(cluster)
    statement.result()


def test_tiny_statements_pause_before_they_run_and_each_tenant_has_its_own_rate(cluster, app):
    govern(cluster, {**RULE, "each": "tags.tenant"}, wal_rate="100B/s")
    app.execute(f"{FILL.format(10)} {TAG} /*tenant=1*/")
    statement = paused(cluster, cluster.connect(), f"{FILL.format(1)} /*tenant=1*/")
    app.execute(f"{FILL.format(10)} {TAG} /*tenant=2*/")
    assert scalar(app, "SELECT count(*) FROM filled") == 20
    assert counters(cluster, "paused", "refused") == (1, 0)
    cancel(cluster, statement)


def test_a_rate_in_warn_mode_warns_once(cluster, app):
    govern(cluster, wal_rate="1kB/s", mode="warn")
    heard = notices(app)
    app.execute(f"{FILL.format(50_000)} {TAG}")
    assert [notice["message_primary"] for notice in heard] == [message("wal_rate")]


def test_reads_count_once_with_those_of_workers_and_cached_data_is_free(make_cluster):
    cluster = make_cluster({"shared_buffers": "2MB", "parallel_setup_cost": 0, "autovacuum": False})
    app = cluster.connect()
    app.execute("CREATE TABLE filled (n int, filler text) WITH (parallel_workers = 2)")
    app.execute(FILL.format(100_000))
    size, scan = (
        scalar(app, "SELECT pg_relation_size('filled')"),
        "SELECT max(md5(filler)) FROM filled",
    )
    govern(cluster, read_rate="100kB/s")
    statement = paused(cluster, app, scan)
    activity(cluster, statement, reason="read_rate")
    govern(cluster, read_rate="1TB/s")
    statement.result()
    [row] = wait_until(lambda: cluster.view("usage", kind="tag", key="job"))
    assert row["read_bytes"] == pytest.approx(size, rel=0.1)

    app.execute("CREATE TABLE small AS SELECT 1")
    app.execute("TABLE small")
    cluster.sql("SELECT traffic_control.reset()")
    govern(cluster, read_rate="100kB/s")
    Background(
        app, f"DO $$ BEGIN FOR n IN 1..5000 LOOP PERFORM FROM small; END LOOP; END $$ {TAG}"
    ).result()
    assert counters(cluster, "paused") == (0,)
