"""pgbench -S with every client on one budget, beside stock and pg_stat_statements."""

import itertools
import os
import re
from contextlib import ExitStack
from statistics import median

from pg_test.harness import USER, Cluster

from .common import report, rounds, stats, workload

STOCK, PEER, OURS = "stock", "pg_stat_statements", "ours"
SETTINGS: dict[str, dict[str, object]] = {
    STOCK: {**workload.STOCK},
    PEER: {**workload.STAT_STATEMENTS},
    OURS: workload.policy(workload.ROOMY_BUDGET, {"budget": "shop", "username": USER}),
}
PROTOCOLS = ("simple", "prepared")
CLIENTS = (1, 8, 64)


def transactions_per_second(cluster: Cluster, protocol: str, clients: int, seconds: int) -> float:
    threads = min(clients, max(1, len(os.sched_getaffinity(0)) // 2))
    output = cluster.run(
        "pgbench",
        *("--select-only", "--no-vacuum", f"--host={cluster.directory}", f"--time={seconds}"),
        *(f"--protocol={protocol}", f"--client={clients}", f"--jobs={threads}"),
    ).stdout
    if cluster.preload:
        workload.require_governed(cluster, int(re.findall(r"processed: (\d+)", output)[0]))
    return float(re.findall(r"tps = ([\d.]+) \(without initial connection time", output)[0])


def main(argv: list[str]) -> None:
    parser = rounds.parser("throughput", __doc__, rounds=5)
    parser.add_argument("--seconds", type=rounds.positive_int, default=3, help="in each turn")
    parser.add_argument(
        "--clients", type=rounds.positive_int, nargs="+", default=CLIENTS, help="counts to try"
    )
    options = parser.parse_args(argv)
    with ExitStack() as stack:
        servers = {name: stack.enter_context(workload.server(it)) for name, it in SETTINGS.items()}
        report.heading(
            "Throughput",
            "Transactions a second of pgbench -S, which shares the CPUs with the server. Ours has "
            "all clients on one budget with a share, a concurrency limit and a per-query limit. "
            f"Medians and ranges of {options.rounds} rounds of {options.seconds} s; ratios are "
            "taken within a round. " + report.machine(servers[STOCK].major),
        )

        def compare(protocol: str, clients: int) -> dict[str, list[float]]:
            return rounds.interleave(
                servers,
                options.rounds,
                lambda it: transactions_per_second(servers[it], protocol, clients, options.seconds),
            )

        results = {case: compare(*case) for case in itertools.product(PROTOCOLS, options.clients)}
    report.table(
        ["Protocol", "Clients", *SETTINGS, f"{PEER} to stock", "ours to stock"],
        (
            [
                protocol,
                str(clients),
                *(f"{median(tps[name]):,.0f}" for name in SETTINGS),
                *(report.spread(stats.ratios(tps[name], tps[STOCK])) for name in (PEER, OURS)),
            ]
            for (protocol, clients), tps in results.items()
        ),
    )
    for protocol in PROTOCOLS:
        tps = results[protocol, max(options.clients)]
        to_peer = stats.ratios(tps[OURS], tps[PEER])
        report.target(
            f"{protocol}: {max(options.clients)} clients on one budget do not serialise, taken as "
            f"within 5% of {PEER}",
            median(to_peer) >= 0.95,
            f"ratio {report.spread(to_peer)}",
        )
