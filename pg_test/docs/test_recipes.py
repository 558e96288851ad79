"""Each recipe, run as it is printed, does what it says. A test is named after its heading."""

import re
from contextlib import ExitStack, contextmanager

import pytest

from pg_test.docs.examples import Reader, blocks
from pg_test.harness import Background, hold_slot, refusal, wait_until

PAGE = "docs/recipes.md"
SECTIONS = {
    "test_" + re.sub(r"\W+", "_", block.section.lower()): block.section for block in blocks(PAGE)
}


@pytest.fixture
def recipe(request):
    return lambda cluster: Reader(cluster, PAGE, SECTIONS[request.node.name])


@contextmanager
def running(cluster, count, comment="", **connection):
    with ExitStack() as slots:
        for _ in range(count):
            slots.enter_context(hold_slot(cluster, comment, cluster.connect(**connection)))
        yield


def create_orders(cluster):
    cluster.sql(
        "CREATE TABLE orders AS SELECT generate_series(1, 5000) AS id, NULL AS currency;"
        "GRANT ALL ON orders TO PUBLIC; ANALYZE orders"
    )


def test_every_recipe_has_a_test():
    assert SECTIONS
    assert [name for name in SECTIONS if name not in globals()] == []


def test_background_jobs(cluster, app, recipe):
    with recipe(cluster) as reader:
        reader.apply_policy()
    with running(cluster, 4, application_name="worker"):
        fifth = Background(cluster.connect(application_name="worker"), "SELECT 1 AS one")
        cluster.wait_for_budget("jobs", running=4, waiting=1)
        app.execute("SELECT 1")
        cluster.connect(application_name="worker").execute("SELECT 1 /*job='PasswordResetJob'*/")
        assert not fifth.done()
    assert fifth.result() == [{"one": 1}]


def test_per_tenant_fairness(cluster, app, recipe):
    with recipe(cluster) as reader:
        reader.apply_policy()
        with running(cluster, 3, "/*tenant=7*/"), running(cluster, 4, "/*tenant=acme*/"):
            assert "max_concurrency" in refusal(app, "SELECT 1 /*tenant=7*/").message_primary
            app.execute("SELECT 1 /*tenant=8*/")
            assert reader.psql()[0][:3] == ["7", "3", "0"]
            assert cluster.budget("acme")["running"] == 4


def test_analytics(cluster, recipe):
    create_orders(cluster)
    cluster.sql("CREATE ROLE analyst LOGIN")
    with recipe(cluster) as reader:
        reader.apply_policy()
        [(_, admitted, reason)] = reader.psql("analyst")
    assert (admitted, reason) == ("f", "per_query_limit")
    analyst = cluster.connect("analyst")
    refusal(analyst, "SELECT count(*) FROM orders a, orders b, orders c")
    analyst.execute("SELECT count(*) FROM orders")


def test_a_backfill_against_replica_lag(cluster, recipe):
    create_orders(cluster)
    standby = cluster.standby()
    filled = "SELECT count(currency) FROM orders"
    verdict = "SELECT value > 5000 FROM traffic_control.check('backfill')"
    with recipe(cluster) as reader:
        reader.apply_policy()
        standby.sql("SELECT pg_wal_replay_pause()")
        wait_until(lambda: standby.scalar("SELECT pg_get_wal_replay_pause_state() = 'paused'"))
        cluster.sql("CREATE TABLE unreplayed ()")
        wait_until(lambda: cluster.scalar(verdict), "the lag to pass the threshold")
        batch, loop = (Background(cluster.connect(), reader.take("sql").text) for _ in range(2))

    cluster.wait_for_budget("backfill", waiting=1)
    held = "SELECT wait_event_type = 'Extension' FROM pg_stat_activity WHERE pid = %s"
    wait_until(lambda: cluster.scalar(held, [loop.pid]), "the loop to wait")
    assert cluster.scalar(filled) == 0
    standby.sql("SELECT pg_wal_replay_resume()")
    assert (batch.join(), loop.join()) == (None, None)
    assert cluster.scalar(filled) == 5000
