"""`rules.matched`: the statements that met each rule's conditions."""

from pg_test.harness import attempt
from pg_test.one_budget import budget

BUDGETS = [budget(max_concurrency=0), {"name": "open", "max_concurrency": 100}]
CLOSED = {"budget": "b", "tags": {"job": ["a", {"prefix": "a"}]}}
OPEN = {"budget": "open", "username": "app"}
EXEMPT = {"exempt": True, "tags": {"job": "admin"}}


def matched(cluster):
    return [row["matched"] for row in cluster.view("rules")]


def test_each_statement_counts_once_whatever_becomes_of_it(cluster, app):
    cluster.set_policy(BUDGETS, [CLOSED, OPEN, EXEMPT, {"budget": "missing"}])
    other = cluster.connect()
    for _ in range(20):
        app.execute("SELECT 1", prepare=True)
    assert attempt(other, "SELECT 1 /*job=a*/")
    other.execute("SELECT 1; SELECT 2 /*job=admin*/")
    other.execute("BEGIN; DECLARE c CURSOR FOR SELECT 1; FETCH c; FETCH c; COMMIT")
    other.execute("SELECT * FROM traffic_control.explain('SELECT 1 /*job=a*/')")
    assert matched(cluster) == [3, 25, 2, 0]
    other.close()
    assert matched(cluster) == [3, 25, 2, 0]


def test_a_count_lasts_as_long_as_its_rule_or_until_a_reset(cluster, app):
    def run():
        attempt(app, "SELECT 1 /*job=a*/")
        return matched(cluster)

    cluster.set_policy(BUDGETS, [CLOSED, OPEN])
    assert run() == [1, 1]
    cluster.set_policy(BUDGETS, [EXEMPT, OPEN | {"description": "Moved"}])
    assert run() == [0, 2]
    cluster.set_policy(BUDGETS, [CLOSED, OPEN])
    assert run() == [1, 3]
    cluster.sql("SELECT traffic_control.reset('open')")
    assert run() == [2, 1]
    cluster.sql("SELECT traffic_control.reset()")
    assert matched(cluster) == [0, 0]
    assert run() == [1, 1]


def test_counts_are_exact_over_many_rules_and_connections(cluster):
    rules = [{"budget": "open", "tags": {"tenant": tenant}} for tenant in range(100)]
    cluster.set_policy(BUDGETS, [*rules, OPEN])
    script = "\\set tenant random(0, 99)\nSELECT 1 /*tenant=:tenant*/"
    cluster.run("pgbench", "-n", "-c4", "-j2", "-t500", "-f-", stdin=script)
    *tenants, everyone = matched(cluster)
    assert sum(tenants) == 2000
    assert everyone == cluster.budget("open")["admitted"]
