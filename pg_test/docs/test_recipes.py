"""Each recipe, run as it is printed, does what it says. A test is named after its heading."""

import re
from contextlib import ExitStack, contextmanager

import pytest

from benches.common.pooled import Application, Pool, Route
from pg_test.docs.examples import Reader, blocks
from pg_test.guard_pool.shop import BEHIND_PGBOUNCER, POOL_OF_20, QUICK, Shop
from pg_test.harness import Background, hold_slot, refusal, wait_until
from pg_test.metrics import wait_for_value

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


def create_orders(cluster, count=5000):
    cluster.sql(
        f"CREATE TABLE orders AS SELECT generate_series(1, {count}) AS id, NULL AS currency;"
        "GRANT ALL ON orders TO PUBLIC; ANALYZE orders"
    )


def test_every_recipe_has_a_test():
    assert SECTIONS
    assert [name for name in SECTIONS if name not in globals()] == []


def test_a_slow_route(cluster, recipe):
    with recipe(cluster) as reader:
        reader.apply_policy()
    with Shop(cluster, POOL_OF_20) as shop:
        shop.flood(f"{shop.slow_query} /*controller='exports'*/")
        shop.wait_until_protected()
        assert "exports" in shop.flooded().errors[0].message


@pytest.mark.parametrize("pool", [POOL_OF_20, BEHIND_PGBOUNCER], ids=["direct", "pgbouncer"])
def test_tenants_that_flood_leave_the_pool_to_the_others(cluster, pool):
    with Reader(cluster, PAGE, "Per-tenant fairness") as reader:
        reader.apply_policy()
        reader.take("sql")
    with Shop(cluster, pool) as shop:
        shop.application.change(QUICK, sql=f"{shop.lookup} /*tenant=:id*/")
        shop.flood(f"{shop.slow_query} /*tenant=:tenant*/", rate=150, tenant=["big", "acme"])
        shop.wait_until_protected()


def test_queued_jobs_in_their_own_pool_leave_the_application_alone(cluster):
    with Reader(cluster, PAGE, "Background jobs") as reader:
        reader.apply_policy()
    with Shop(cluster, POOL_OF_20) as shop, Application(cluster, Pool("worker", 10)) as worker:
        worker.serve(Route("job", shop.slow_query, clients=10))
        cluster.wait_for_budget("jobs", running=4, waiting=6)
        shop.wait_until_served()
        assert worker.requests().errors == []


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


def test_a_backfill_against_replica_lag(make_cluster, recipe):
    cluster = make_cluster()
    create_orders(cluster, 100_000)
    cluster.sql("SELECT pg_create_physical_replication_slot('replica')")
    standby = cluster.standby(settings={"primary_slot_name": "replica"})
    halfway = cluster.connect()
    verdict = "SELECT reason FROM traffic_control.check('backfill')"
    with recipe(cluster) as reader:
        reader.apply_policy()
        halfway.execute("BEGIN; SELECT FROM orders WHERE id = 1000 FOR UPDATE")
        cluster.sql("CHECKPOINT")
        cluster.wait_for_replay(standby)
        standby.stop()
        wait_for_value(cluster, "standbys_missing", lambda count: count == 1)
        backfill = Background(cluster.connect(), reader.take("sql").text)
    cluster.wait_for_budget("backfill", waiting=1)
    standby.start()
    cluster.wait_for_budget("backfill", running=1)

    standby.sql("SELECT pg_wal_replay_pause()")
    wait_until(lambda: standby.scalar("SELECT pg_get_wal_replay_pause_state() = 'paused'"))
    cluster.sql("CREATE TABLE unreplayed ()")
    wait_until(lambda: cluster.scalar(verdict) == "replication_lag", "the lag to pass 5 s")
    halfway.execute("COMMIT")
    wait_until(lambda: cluster.view("activity", state="paused", reason="replication_lag"))
    standby.sql("SELECT pg_wal_replay_resume()")
    assert backfill.join() is None
    assert cluster.scalar("SELECT count(currency) FROM orders") == 100_000
