"""Where the planner has good reason for another plan, the query ends up with that plan."""

import pytest

from pg_test.harness import Cluster, wait_until

from .callers import ROWS, SETTINGS, set_up
from .flips import BY_NAME, Flip

#: Tenant 1000 has most rows. The index has them in another order than the table.
_TENANTS = """
    CREATE TABLE {s}.sales AS
        SELECT n AS id, n % 1000 AS tenant, n AS amount FROM generate_series(1, 4000) n;
    CREATE INDEX ON {s}.sales (tenant, amount);
"""
_LARGE = """
    INSERT INTO {s}.sales SELECT n, 1000, hashint4(n) FROM generate_series(1, 3 * {rows}) n;
    ANALYZE {s}.sales;
"""
_TOTAL = "SELECT sum(id) FROM {s}.sales WHERE tenant = %(n)s"
TENANTS = Flip("tenants", _TENANTS + _LARGE, _TOTAL, "", value_count=1000)
GROWN = Flip("grown", _TENANTS.replace("% 1000", "% 1001"), _TOTAL, _LARGE, value_count=1000)
BETTER = Flip(
    "better",
    BY_NAME["wrong_index"].schema,
    "SELECT max(note) FROM {s}.orders WHERE coupon = %(n)s",
    "CREATE INDEX ON {s}.orders (coupon)",
)
UNDONE = "left query {id} to the planner, since its usual plan was no better"


@pytest.fixture(scope="module")
def callers():
    with Cluster(SETTINGS) as cluster:
        yield set_up(cluster, (TENANTS, GROWN, BETTER))


def replaced(cluster):
    return cluster.view("plan_counts")[0]["replaced"]


def test_a_large_tenant_among_small_ones(callers):
    caller = callers["tenants"]
    before = replaced(caller.cluster)
    for _ in range(15):
        caller.call(1000)
        for _ in range(5):
            caller.call()
    caller.call_until_logged(UNDONE)
    assert 1 <= replaced(caller.cluster) - before <= 5
    assert "Seq Scan" in caller.plan(1000)
    assert "sales_tenant_amount_idx" in caller.plan(7)


def test_a_table_that_has_grown(callers):
    caller = callers["grown"]
    before = replaced(caller.cluster)
    caller.flip.cause(caller.cluster, ROWS)
    caller.call_until_logged(UNDONE, 1000)
    wait_until(lambda: caller.call(1000) and "Seq Scan" in caller.row()["usual_plan"], "learning")
    assert replaced(caller.cluster) - before <= 5
    assert caller.state() == "usual"


def test_a_better_index_needs_no_trial(callers):
    caller = callers["better"]
    before = replaced(caller.cluster)
    assert caller.row()["usual_plan"] == "Seq Scan on orders"
    caller.flip.cause(caller.cluster, ROWS)
    wait_until(lambda: caller.call() and "coupon_idx" in caller.row()["usual_plan"], "learning")
    assert replaced(caller.cluster) == before
