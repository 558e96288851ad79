"""What a new tenant costs a statement when the bucket table is full, at three sizes of table."""

import itertools
from contextlib import ExitStack
from statistics import median

from pg_test.harness import Cluster

from .common import kernel, report, rounds, stats, wire, workload
from .common.statement_cost import PIPELINE_DEPTH, Batch

SIZES = {"1,638": 1_638, "1,638 again (control)": 1_638, "16,384": 16_384, "163,840": 163_840}
STATEMENTS = 300
#: Debts hardly drain, so an insert has to compare all its candidates.
BUDGET = {"name": "shop", "mode": "enforce", "server_share": 0.000001, "burst_limit": "1h"}
RULE = {"budget": "shop", "each": "tags.tenant"}

_serials = itertools.count(10_000_000)


def selects(*, of_new_tenants: bool) -> Batch:
    """Either way each comment is new, so that only the bucket differs."""

    def statement(serial: int) -> bytes:
        tenant = serial if of_new_tenants else 99_999_999
        return wire.parse(f"SELECT 1 /*request={serial},tenant={tenant}*/") + wire.execute()

    serials = itertools.islice(_serials, STATEMENTS)
    return Batch.of([statement(serial) for serial in serials], PIPELINE_DEPTH)


def fill(cluster: Cluster, client: wire.Wire, size: int) -> None:
    for _ in range(2 * size // STATEMENTS):
        selects(of_new_tenants=True).run(client)
    if (used := cluster.status()["buckets_used"]) < 0.99 * size:
        raise RuntimeError(f"only {used} of {size} buckets are in use")


def microseconds(client: wire.Wire) -> tuple[float, float]:
    """For a statement of a known tenant, and of a new one."""

    def time(batch: Batch) -> float:
        before = kernel.cpu_seconds(client.pid)
        batch.run(client)
        return (kernel.cpu_seconds(client.pid) - before) * 1e6 / batch.statements

    warm_up, known, new = (selects(of_new_tenants=it) for it in (False, False, True))
    warm_up.run(client)
    return time(known), time(new)


def main(argv: list[str]) -> None:
    options = rounds.parser("tables", __doc__, rounds=300).parse_args(argv)
    with ExitStack() as stack:
        clients = {}
        for name, size in SIZES.items():
            report.progress(f"filling {name}")
            settings = workload.policy(BUDGET, RULE) | {"traffic_control.max_buckets": size}
            cluster = stack.enter_context(workload.server(settings))
            clients[name] = stack.enter_context(wire.Wire(wire.address(cluster)))
            fill(cluster, clients[name], size)
        report.heading(
            "A full bucket table",
            "Backend CPU for a pipelined SELECT 1 whose tenant has a bucket, and whose tenant "
            f"evicts one. Medians of {options.rounds} rounds, with 95% confidence intervals. "
            + report.machine(cluster.major),
        )
        with kernel.taking_turns_with([client.pid for client in clients.values()]):
            turns = rounds.interleave(clients, options.rounds, lambda it: microseconds(clients[it]))
    rows = []
    for name, pairs in turns.items():
        known, new = zip(*pairs, strict=True)
        added = stats.with_interval(stats.differences(new, known), "+.2f")
        ratio = stats.with_interval(stats.ratios(new, known), ".3f")
        rows.append([name, f"{median(known):.2f}", added, ratio])
    report.table(["max_buckets", "Known tenant, µs", "New tenant adds, µs", "New to known"], rows)
