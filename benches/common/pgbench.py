"""Throughput by pgbench, which waits for the transactions under way and counts their time."""

import re
from dataclasses import dataclass

from pg_test.harness import Cluster

SELECT_ONLY, TPC_B = "select-only", "tpcb-like"


@dataclass(frozen=True)
class Throughput:
    per_second: float
    #: Clients that met an error, and so left.
    aborted: int


def run(cluster: Cluster, script: str, clients: int, seconds: float) -> Throughput:
    """`script` is SQL, or the name of one of pgbench's own."""
    is_builtin = script in (SELECT_ONLY, TPC_B)
    result = cluster.run(
        "pgbench",
        f"--builtin={script}" if is_builtin else "--file=-",
        *("--no-vacuum", f"--host={cluster.directory}", f"--client={clients}"),
        f"--time={max(1, round(seconds))}",
        stdin="" if is_builtin else script,
        check=False,
    )
    if not (rate := re.search(r"tps = ([\d.]+) \(without initial connection", result.stdout)):
        raise RuntimeError(f"pgbench gave no result:\n{result.stderr[-2000:]}")
    return Throughput(float(rate[1]), len(re.findall(r"client \d+ .*aborted", result.stderr)))
