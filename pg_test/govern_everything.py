"""A policy that puts every statement through every check, and admits them all."""

from pg_test.harness import SUPERUSER, Cluster
from pg_test.one_budget import EVERYTHING, budget

_GENEROUS = {
    "max_concurrency": 1000,
    "server_share": 100,
    "max_wait": "1 min",
    "cancel_after": "1 h",
}

SETTINGS: dict[str, object] = {
    # So many CPUs that the bucket is always empty, and admits a statement of any estimate.
    "traffic_control.cpus": 1024,
    "traffic_control.budgets": [budget(**_GENEROUS)],
    "traffic_control.rules": [EVERYTHING, {**EVERYTHING, "username": SUPERUSER}],
}


def count_governed(cluster: Cluster) -> int:
    """How many statements were admitted. Raises if any was refused, or met a fault of ours.

    The extension is created only now, so that object ids matched a stock server's until here.
    """
    cluster.sql("CREATE EXTENSION traffic_control")
    row, faults = cluster.budget("b"), cluster.status()["faults"]
    if faults or row["refused"] or row["warned"] or row["cancelled"]:
        raise AssertionError(f"{faults} faults, and the budget is {row}")
    return int(row["admitted"])
