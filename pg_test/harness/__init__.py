"""Throwaway Postgres servers with the extension loaded, for tests, benchmarks and the demo.

    with Cluster() as cluster:
        cluster.set_policy(
            [{"name": "reports", "mode": "enforce", "max_concurrency": 1}],
            [{"budget": "reports", "tags": {"job": "report"}}],
        )
        with hold_slot(cluster, "/*job='report'*/"):
            error = refusal(cluster.connect(), "SELECT 1 /*job='report'*/")
        assert cluster.budget("reports")["refused"] == 1

PG_CONFIG chooses the Postgres, and TRAFFIC_CONTROL_LIBRARY a library other than `make build`'s.
If that is of an earlier release, TRAFFIC_CONTROL_VERSION says which.
"""

from .client import Background, Connection, Row, attempt, notices, refusal, rows, scalar
from .cluster import DATABASE, SUPERUSER, USER, Cluster
from .installation import PROJECT_ROOT, Installation, installation
from .server import Server, free_port
from .slots import HeldSlot, hold_slot
from .waiting import wait_until

__all__ = [
    "DATABASE",
    "PROJECT_ROOT",
    "SUPERUSER",
    "USER",
    "Background",
    "Cluster",
    "Connection",
    "HeldSlot",
    "Installation",
    "Row",
    "Server",
    "attempt",
    "free_port",
    "hold_slot",
    "installation",
    "notices",
    "refusal",
    "rows",
    "scalar",
    "wait_until",
]
