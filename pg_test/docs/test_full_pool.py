"""The incident guide's steps bring back an application whose pool is full."""

import json

import pytest

from pg_test.docs.examples import Reader
from pg_test.guard_pool.shop import BEHIND_PGBOUNCER, POOL_OF_20, SLOW_ID, Shop
from pg_test.harness import wait_until

SECTION = "If the application's pool is full"
EXAMPLE_ID = "4151990114865617448"


def limit_the_top_query(reader, shop):
    shop.wait_until_crowded_out()
    rule, connections, waiting, *_ = reader.psql()[0]
    assert int(connections) > 10
    for _ in ("throttle", "cancel"):
        reader.fill_in(EXAMPLE_ID, str(json.loads(rule)["query_id"]))
        reader.psql()
    wait_until(lambda: shop.flooded().sqlstates["53000"], "refusals")
    shop.wait_until_served()
    return int(waiting)


@pytest.mark.parametrize("pool", [POOL_OF_20, BEHIND_PGBOUNCER], ids=["direct", "pgbouncer"])
def test_a_slow_route(cluster, pool):
    with Shop(cluster, pool) as shop, Reader(cluster, "docs/incident.md", SECTION) as reader:
        shop.flood(rate=80)
        assert limit_the_top_query(reader, shop) == 0
        assert reader.psql() == []
        reader.psql()
    assert cluster.view("budgets") == []


def test_a_locked_row(cluster):
    with Shop(cluster, POOL_OF_20) as shop, Reader(cluster, "docs/incident.md", SECTION) as reader:
        batch = shop.lock_slow_row()
        shop.flood(shop.update, id=[SLOW_ID])
        assert limit_the_top_query(reader, shop) > 10

        [(pid, name, *_)] = reader.psql()
        assert (int(pid), name) == (batch.info.backend_pid, "batch")
        cluster.sql("SELECT pg_terminate_backend(%s)", [int(pid)])
        reader.psql()
        shop.wait_until_served(route="flood")
