"""The servers, statements and policies that several benchmarks use."""

import random
from collections.abc import Mapping

from pg_test.harness import Cluster

ACCOUNTS = 100_000
TAGS = "/*action='show',app='shop',controller='orders'*/"
POINT_SELECT = "SELECT abalance FROM pgbench_accounts WHERE aid = {}"

#: Every limit is checked, and none is reached.
ROOMY_BUDGET = {
    "name": "shop",
    "mode": "enforce",
    "server_share": 100,
    "max_concurrency": 100,
    "per_query_limit": "10s",
}
SHOP_RULE = {"budget": "shop", "tags": {"app": "shop"}}
PROTECT = {"traffic_control.protect": "on"}
STOCK = {"shared_preload_libraries": ""}
STAT_STATEMENTS = {"shared_preload_libraries": "pg_stat_statements"}

_QUIET = {
    "shared_buffers": "128MB",
    "autovacuum": False,
    # All of a statement's CPU is then in the backend, where the benchmarks look for it.
    "max_parallel_workers_per_gather": 0,
}


def policy(budget: object, rule: object) -> dict[str, object]:
    return {"traffic_control.budgets": [budget], "traffic_control.rules": [rule]}


def server(settings: Mapping[str, object] | None = None) -> Cluster:
    """A server with pgbench's tables. It has the extension unless `settings` preload otherwise."""
    settings = settings or {}
    cluster = Cluster({**_QUIET, **settings}, preload="shared_preload_libraries" not in settings)
    cluster.run("pgbench", "--initialize", "--init-steps=dtGvp")
    return cluster


def account_ids(count: int) -> list[int]:
    return random.Random(0).sample(range(1, ACCOUNTS + 1), count)


def has_setting(cluster: Cluster, name: str) -> bool:
    """An older library ignores a setting that it does not know."""
    return bool(cluster.scalar("SELECT count(*) FROM pg_settings WHERE name = %s", [name]))


def require_governed(cluster: Cluster, statements: int) -> None:
    """Guards against timing a server whose rule matched nothing."""
    admitted = cluster.budget("shop")["admitted"]
    if admitted < statements:
        raise RuntimeError(f"the budget admitted {admitted} of the {statements} statements sent")
