"""What the extension adds to the cheapest of statements, beside pg_stat_statements."""

import argparse
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from pg_test.harness import PROJECT_ROOT, Cluster, installation

from .common import counters, report, rounds, statement_cost, stats, workload
from .common.statement_cost import QUIET_RATE, Batch, quiet

STOCK, CONTROL, PEER = "stock", "control", "pg_stat_statements"
#: Stock with `compute_query_id` on, which both the peer and we need.
FLOOR = "query-id"
DISABLED, NO_RULES, GOVERNED = "disabled", "no-rules", "governed"
WATCHFUL, TIMED, PROTECTED = "thresholds", "cancel_after", "protect"


def _policy(**more_limits: object) -> dict[str, object]:
    return workload.policy(workload.ROOMY_BUDGET | more_limits, workload.SHOP_RULE)


OURS: dict[str, dict[str, object]] = {
    DISABLED: {**_policy(), "traffic_control.enabled": False},
    NO_RULES: {},
    GOVERNED: _policy(),
    WATCHFUL: _policy(thresholds={"replication_lag": "5s"}, warning_threshold=100),
    TIMED: _policy(cancel_after="10s"),
    PROTECTED: {"traffic_control.protect": "all"},
}
SETTINGS: dict[str, Mapping[str, object]] = {
    STOCK: workload.STOCK,
    CONTROL: workload.STOCK,
    FLOOR: {**workload.STOCK, "compute_query_id": "on"},
    PEER: workload.STAT_STATEMENTS,
    **OURS,
}

#: The most that we may add, as a ratio to what the peer adds, where that is less than 1.
STRICTER_TARGETS = {
    ("prepared", DISABLED): 0.1,
    ("prepared", NO_RULES): 0.5,
    ("prepared", GOVERNED): 0.7,
}
#: The most that a governed prepared select may add of these.
COUNT_TARGETS = {"malloc": 0.01, "palloc": 0.01, "LWLocks": 0.1, "system calls": 0.1}


@dataclass(frozen=True)
class Case:
    name: str
    batch: Batch
    ours: tuple[str, ...] = (NO_RULES, GOVERNED, PROTECTED)

    def target(self, server: str) -> float | None:
        return STRICTER_TARGETS.get((self.name, server), 1.0 if server in OURS else None)


CASES = {
    case.name: case
    for case in (
        Case("prepared", statement_cost.prepared_selects(), tuple(OURS)),
        Case("update", statement_cost.prepared_updates()),
        Case("literal", statement_cost.literal_selects()),
        Case("traced", statement_cost.traced_selects()),
        Case("quiet", quiet(statement_cost.traced_selects(1))),
        Case("quiet-prepared", quiet(statement_cost.prepared_selects(1))),
    )
}
LEGEND = (
    "`prepared` is a point select with three tags, and `update` its like. `literal` is a new text "
    "each time, and `traced` has a new trace id too. These go "
    f"{statement_cost.PIPELINE_DEPTH} to a pipeline. `quiet` is `traced`, one at a time, "
    f"{QUIET_RATE} a second on each connection, and `quiet-prepared` the same of `prepared`. "
)


def start_server(name: str) -> Cluster | None:
    cluster = workload.server(SETTINGS[name])
    if name == PROTECTED and not all(workload.has_setting(cluster, it) for it in OURS[name]):
        report.say("Not measured: this library has no `protect`.\n")
        cluster.close()
        return None
    return cluster


def require_governed(name: str, cluster: Cluster, statements: int) -> None:
    if name in (GOVERNED, WATCHFUL, TIMED):
        workload.require_governed(cluster, statements)


def compare_cpu(cases: list[Case], options: argparse.Namespace) -> None:
    report.heading(
        "CPU per statement",
        f"{LEGEND}Each server is started {options.starts} times, and each time its backends take "
        "turns with the others' on one CPU. Medians over the starts, with 95% confidence "
        "intervals. The control is a second stock server. " + report.machine(installation().major),
    )
    costs: dict[Case, dict[str, list[float]]] = {case: {} for case in cases}
    with ExitStack() as stack:
        names = [it for it in SETTINGS if it not in OURS or any(it in case.ours for case in cases)]
        started = {name: start_server(name) for name in names}
        servers = {name: stack.enter_context(it) for name, it in started.items() if it}
        for _ in statement_cost.each_start(servers, options.starts):
            for case in cases:
                peers = {n: it for n, it in servers.items() if n not in OURS or n in case.ours}
                for name, us in statement_cost.compare(peers, case.batch, options.rounds).items():
                    costs[case].setdefault(name, []).append(us)
                    require_governed(name, servers[name], case.batch.statements)
    rows = []
    for case, cost in costs.items():
        stock = cost.pop(STOCK)
        added = {name: stats.differences(it, stock) for name, it in cost.items()}
        rows.append([f"{case.name}: {STOCK}", f"{median(stock):.2f}", "", "", ""])
        for name, it in added.items():
            ratio, target = median(it) / median(added[PEER]), case.target(name)
            low, high = stats.ratio_interval(it, added[PEER])
            is_clear = target is None or not low <= target <= high
            verdict = report.at_most(ratio, target) + ("" if is_clear else ", within the noise")
            ratios = "" if name == PEER else f"{ratio:.2f} ({low:.2f} to {high:.2f})"
            figures = (f"{median(cost[name]):.2f}", stats.with_interval(it, "+.2f"), ratios)
            rows.append([f"{case.name}: {name}", *figures, verdict])
    report.table(["Statement and server", "µs", "Added, µs", f"To {PEER}", "Target"], rows)


def compare_counts(cases: list[Case], profiles: Path) -> None:
    report.heading(
        "Counts per statement",
        f"{LEGEND}Counted by callgrind in one warm backend. Clocks are slowed to its pace, and "
        "each reading counts as about 50 instructions. The kernel's instructions are not counted. "
        "Below stock's row is what each server adds to it.",
    )
    if missing := [tool for tool in ("valgrind", "cc") if not shutil.which(tool)]:
        report.say(f"Not measured: install {' and '.join(missing)}.")
        return
    counts: dict[Case, dict[str, dict[str, float]]] = {case: {} for case in cases}
    for name in (STOCK, PEER, FLOOR, *OURS):
        wanted = [case for case in cases if name not in OURS or name in case.ours]
        if not wanted or not (cluster := start_server(name)):
            continue
        with cluster:
            callgrind = counters.Callgrind(cluster)
            for case in wanted:
                report.progress(f"counting {case.name}: {name}")
                keep = profiles / f"{case.name}.{name}.callgrind"
                counts[case][name] = callgrind.count(case.batch, keep)
            require_governed(name, cluster, sum(case.batch.statements for case in wanted))
    show_counts(counts)
    report.say(f"\nFor callgrind_annotate, the profiles are in {profiles}.")


def show_counts(counts: dict[Case, dict[str, dict[str, float]]]) -> None:
    def cells(figures: dict[str, float], sign: str) -> list[str]:
        return [f"{n:{sign},.{0 if key == 'instructions' else 3}f}" for key, n in figures.items()]

    rows, added = [], {}
    for case, by_server in counts.items():
        stock = by_server.pop(STOCK)
        rows.append([f"{case.name}: {STOCK}", *cells(stock, ""), "", ""])
        for name, figures in by_server.items():
            more = added[case.name, name] = {key: figures[key] - stock[key] for key in stock}
            ratio = more["instructions"] / added[case.name, PEER]["instructions"]
            verdict = report.at_most(ratio, case.target(name))
            rows.append([f"{case.name}: {name}", *cells(more, "+"), f"{ratio:.2f}", verdict])
    report.table(["Statement and server", *stock, f"To {PEER}", "Target"], rows)
    if more := added.get(("prepared", GOVERNED), {}):
        for key, limit in COUNT_TARGETS.items():
            claim = f"a governed prepared select adds under {limit} {key}"
            report.target(claim, more[key] < limit, f"{more[key]:+.3f}")


def main(argv: list[str]) -> None:
    parser = rounds.parser("overhead", __doc__, rounds=5)
    rounds.add_parts(parser, "cpu", "counts")
    rounds.add_cases(parser, CASES)
    parser.add_argument(
        "--servers", nargs="+", choices=OURS, help="ours to try, in place of each case's own"
    )
    parser.add_argument("--starts", type=rounds.positive_int, default=16, help="of each server")
    parser.add_argument(
        "--profiles",
        type=Path,
        default=PROJECT_ROOT / "target/profiles",
        help="where to keep callgrind's output",
    )
    options = parser.parse_args(argv)
    cases = [
        Case(name, CASES[name].batch, tuple(options.servers or CASES[name].ours))
        for name in options.cases
    ]
    if "cpu" in options.only:
        compare_cpu(cases, options)
    if "counts" in options.only:
        compare_counts(cases, options.profiles)
