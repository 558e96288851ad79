"""The two shared tables at their smallest: what is lost when they fill, and what is kept."""

import pytest

from pg_test.harness import attempt, refusal, scalar
from pg_test.harness.slots import HeldSlot
from pg_test.jobs import exceeded, limit_jobs

SIZE = 64
BURN = "SELECT count(*) FROM generate_series(1, 500000)"


@pytest.fixture
def small(make_cluster):
    return make_cluster(
        {
            "traffic_control.max_buckets": SIZE,
            "traffic_control.max_patterns": SIZE,
            "traffic_control.cpus": 1,
            "max_connections": 200,
        }
    )


def limit_each_tenant(cluster, **limits):
    cluster.set_policy(
        [{"name": "tenants", "mode": "enforce", **limits}],
        [{"budget": "tenants", "each": "tags.tenant"}],
    )


def test_a_table_full_of_running_statements_fails_open_and_counts_it(small):
    limit_each_tenant(small, max_concurrency=1)
    slots = []
    while small.status()["buckets_used"] < SIZE:
        slots.append(HeldSlot(small, f"/*tenant={len(slots)}*/"))
        slots[-1].wait_until_running()
    before = small.status()["buckets_unavailable"]
    for _ in range(2):
        slots.append(HeldSlot(small, "/*tenant=late*/"))
        slots[-1].wait_until_running()
    assert small.status()["buckets_unavailable"] == before + 2

    app = small.connect()
    refusal(app, "SELECT 1 /*tenant=0*/")
    for slot in slots:
        slot.release()
        slot.statement.result()
    small.wait_for_budget("tenants", running=0, admitted=len(slots))
    HeldSlot(small, "/*tenant=late*/").wait_until_running()
    refusal(app, "SELECT 1 /*tenant=late*/")


def test_a_flood_of_tenants_does_not_evict_the_heavy_debtor(small):
    limit_each_tenant(small, server_share=0.001, overrun="allow")
    app = small.connect()
    app.execute(f"{BURN} /*tenant=heavy*/")
    for tenant in range(30 * SIZE):
        app.execute(f"SELECT 1 /*tenant={tenant}*/")
    status = small.status()
    assert status["buckets_used"] == SIZE
    assert status["buckets_evicted"] > 20 * SIZE
    error = refusal(app, "SELECT 1 /*tenant=heavy*/")
    assert error.message_primary == exceeded("tenants", "server_share")


def test_a_flood_of_patterns_does_not_evict_the_expensive_one(small):
    app = small.connect()
    # Its plan is tiny, so only its pattern says that it is expensive.
    app.execute(f"CREATE FUNCTION burn() RETURNS bigint LANGUAGE sql AS '{BURN}'")
    limit_jobs(small, web={"per_query_limit": "10ms"})
    expensive = "SELECT burn() /*job=web*/"
    assert scalar(app, expensive) == 500_000
    for pattern in range(30 * SIZE):
        columns = ("1" if bit == "1" else "true" for bit in f"{pattern:b}")
        assert attempt(app, f"SELECT {', '.join(columns)} /*job=web*/") is None
    status = small.status()
    assert status["patterns_used"] <= SIZE
    assert status["patterns_evicted"] > 10 * SIZE
    assert refusal(app, expensive).message_primary == exceeded("web", "per_query_limit")
