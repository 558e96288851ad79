"""What the extension adds to the cheapest of statements, beside pg_stat_statements."""

import argparse
import shutil
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from pg_test.harness import Cluster

from .common import counters, report, rounds, statement_cost, stats, workload
from .common.statement_cost import Batch

STOCK, CONTROL, PEER = "stock", "stock again (control)", "pg_stat_statements"
DISABLED, NO_RULES, GOVERNED = "ours, disabled", "ours, no rules", "ours, governed"
WATCHFUL, TIMED = "ours, also with thresholds", "ours, also with cancel_after"


def _policy(**more_limits: object) -> dict[str, object]:
    return workload.policy(workload.ROOMY_BUDGET | more_limits, workload.SHOP_RULE)


SETTINGS: dict[str, dict[str, object]] = {
    STOCK: {**workload.STOCK},
    CONTROL: {**workload.STOCK},
    PEER: {**workload.STAT_STATEMENTS},
    DISABLED: {**_policy(), "traffic_control.enabled": False},
    NO_RULES: {},
    GOVERNED: _policy(),
    WATCHFUL: _policy(thresholds={"replication_lag": "5s"}, warning_threshold=100),
    TIMED: _policy(cancel_after="10s"),
}


def compare_cpu(servers: dict[str, Cluster], batch: Batch, options: argparse.Namespace) -> None:
    report.heading(
        "CPU per statement",
        f"Backend CPU for a prepared point select with three tags, {options.depth} to a pipeline. "
        f"Each server is started {options.starts} times; each time, two of its backends take "
        f"{options.rounds} turns of {batch.statements} statements on one CPU, after as many to "
        "warm the caches. Medians over the starts, with 95% confidence intervals. "
        + report.machine(servers[STOCK].major),
    )
    [cost] = statement_cost.microseconds(
        servers, [batch], starts=options.starts, rounds=options.rounds
    )
    workload.require_governed(servers[GOVERNED], options.rounds * batch.statements)
    added = {name: stats.differences(cost[name], cost[STOCK]) for name in servers}
    allowance = median(added[PEER])
    report.table(
        ["Server", "µs", "Added, µs", f"Added, to {PEER}"],
        (
            [
                name,
                stats.with_interval(cost[name], ".3f"),
                stats.with_interval(added[name], "+.3f") if name != STOCK else "",
                f"{median(added[name]) / allowance:.2f}" if name != STOCK else "",
            ]
            for name in servers
        ),
    )
    noise = max(map(abs, stats.median_interval(added[CONTROL])))
    for name, claim, limit in (
        (GOVERNED, f"governed adds no more than {PEER}", allowance),
        (NO_RULES, "with no rules, no more than half of that", allowance / 2),
        (DISABLED, "disabled, within the control's interval of stock", noise),
    ):
        figure = median(added[name])
        report.target(claim, figure <= limit, f"{figure:+.3f} µs against {limit:.3f}")


def compare_counts(servers: dict[str, Cluster], batch: Batch, profiles: Path | None) -> None:
    report.heading(
        "Counts per statement",
        "The same statement under callgrind and strace: a long connection less a short one. "
        "Clocks are slowed to callgrind's pace, and each reading counts as about 40 instructions. "
        "Below stock's row is what each server adds to it.",
    )
    if missing := [tool for tool in ("valgrind", "strace", "cc") if not shutil.which(tool)]:
        report.say(f"Not measured: install {' and '.join(missing)}.")
        return
    if profiles:
        profiles.mkdir(parents=True, exist_ok=True)
    counts = {}
    for name in (STOCK, PEER, DISABLED, NO_RULES, GOVERNED, WATCHFUL, TIMED):
        report.progress(f"counting: {name}")
        keep = profiles / f"{name.removeprefix('ours, ')}.callgrind" if profiles else None
        cluster = servers[name]
        counts[name] = counters.by_callgrind(cluster, batch, keep)
        counts[name] |= counters.by_strace(cluster, batch)
    stock = counts.pop(STOCK)
    added = {name: {key: it[key] - stock[key] for key in stock} for name, it in counts.items()}

    def row(name: str, figures: dict[str, float], sign: str) -> list[str]:
        digits = {key: 0 if key == "instructions" else 3 for key in figures}
        return [name, *(f"{figures[key]:{sign},.{digits[key]}f}" for key in figures)]

    report.table(
        ["Server", *stock], [row(STOCK, stock, ""), *(row(*it, "+") for it in added.items())]
    )
    ours, allowance = added[GOVERNED], added[PEER]["instructions"]
    for name, claim, limit in (
        (GOVERNED, f"governed adds no more instructions than {PEER}", allowance),
        (NO_RULES, "with no rules, no more than half of that", allowance / 2),
    ):
        figure = added[name]["instructions"]
        report.target(claim, figure <= limit, f"{figure:,.0f} against {limit:,.0f}")
    for claim, figure, limit in (
        ("a governed statement allocates nothing", ours["malloc"] + ours["palloc"], 0.01),
        ("it takes a lock only once in many", ours["LWLocks"], 0.1),
        ("it makes a system call only once in many", ours["system calls"], 0.1),
    ):
        report.target(claim, figure < limit, f"{figure:+.3f} against {limit}")


def compare_kinds(servers: dict[str, Cluster], options: argparse.Namespace) -> None:
    report.heading(
        "Other statements",
        f"CPU added to stock's by the same method, in µs, and as a ratio to {PEER}.",
    )
    batches = {
        "prepared update": statement_cost.prepared_updates(),
        "select with a literal": statement_cost.literal_selects(),
        "the same, with a new trace id": statement_cost.traced_selects(),
    }
    others = (CONTROL, PEER, NO_RULES, GOVERNED)
    costs = statement_cost.microseconds(
        {name: servers[name] for name in (STOCK, *others)},
        list(batches.values()),
        starts=options.starts,
        rounds=options.rounds,
    )
    workload.require_governed(servers[GOVERNED], sum(it.statements for it in batches.values()))

    def row(kind: str, cost: dict[str, list[float]]) -> list[str]:
        added = {name: stats.differences(cost[name], cost[STOCK]) for name in others}
        return [
            kind,
            f"{median(cost[STOCK]):.2f}",
            *(stats.with_interval(added[name], "+.2f") for name in others),
            f"{median(added[GOVERNED]) / median(added[PEER]):.2f}",
        ]

    report.table(["Statement", STOCK, *others, "Ratio"], map(row, batches, costs))


def main(argv: list[str]) -> None:
    parser = rounds.parser("overhead", __doc__, rounds=12)
    parser.add_argument("--starts", type=rounds.positive_int, default=24, help="of each server")
    parser.add_argument(
        "--depth",
        type=rounds.positive_int,
        default=statement_cost.PIPELINE_DEPTH,
        help="statements in a pipeline, which is also a transaction",
    )
    parser.add_argument("--profiles", type=Path, help="a directory to keep callgrind's output in")
    rounds.add_parts(parser, "cpu", "counts", "kinds")
    options = parser.parse_args(argv)
    batch = statement_cost.prepared_selects(depth=options.depth)
    with ExitStack() as stack:
        servers = {name: stack.enter_context(workload.server(it)) for name, it in SETTINGS.items()}
        if "cpu" in options.only:
            compare_cpu(servers, batch, options)
        if "counts" in options.only:
            compare_counts(servers, batch, options.profiles)
        if "kinds" in options.only:
            compare_kinds(servers, options)
