"""A storm that is held back at admission, by a concurrency limit or a queue, beside a timeout."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from pg_test.harness import PROJECT_ROOT

from .common import cases, report, rounds, storm, wire, workload
from .common.load import Load
from .common.stage import METHOD, Stage, open_stage
from .common.statements import CLIENTS, RULE

SHORTEST_PAUSE_MS = 1.0
#: The most that the p99 may be under a budget, as a multiple of the idle server's.
ALLOWED_SLOWDOWN = 2


@dataclass(frozen=True)
class Scenario:
    key: str
    name: str
    heavy_clients: int = CLIENTS
    statement_timeout: str = "0"
    budget: dict[str, object] | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return self.name


IDLE = Scenario("idle", "no heavy clients", heavy_clients=0)
SCENARIOS = (
    Scenario("none", "no protection"),
    Scenario("timeout", "statement_timeout = 50ms", statement_timeout="50ms"),
    Scenario("concurrency", "20% share, concurrency 1", budget=storm.ONE_AT_A_TIME),
    Scenario("queue", "20% share, concurrency 1, queue", budget=storm.QUEUED),
)


@dataclass
class Turn:
    worst_at_onset: float
    p99: float
    heavy_share: float
    scans_per_second: float
    errors_per_second: float
    log_kb_per_second: float


Results = dict[Scenario, list[Turn]]


def take_turn(stage: Stage, scenario: Scenario) -> Turn:
    stage.start(workload.policy(scenario.budget, RULE) if scenario.budget else workload.STOCK)
    # The one slot is often empty, while the clients wait out a refusal.
    burst = storm.seconds_to_spend_burst(stage.cpus, cpus_in_use=0.7) if scenario.budget else 0
    mark = stage.cluster.log_mark()
    with Load(stage.cluster) as load:
        timeout = scenario.statement_timeout
        load.add("heavy", scenario.heavy_clients, [storm.REPORT], statement_timeout=timeout)
        seen = stage.storm(load, burst=burst)
    seconds = burst + stage.seconds
    return Turn(
        worst_at_onset=seen.latencies.worst_at_onset,
        p99=seen.latencies.p99,
        heavy_share=seen.share,
        scans_per_second=seen.others.completed / seconds,
        errors_per_second=seen.others.failed / seconds,
        log_kb_per_second=(stage.cluster.log_mark() - mark) / 1000 / seconds,
    )


def shared_pool_refusal_ms(stage: Stage) -> float:
    """The median time of a refusal, on a connection that also runs healthy statements."""
    stage.start(workload.policy({**storm.SHARE_ALONE, "max_concurrency": 0}, RULE))
    times = []
    with wire.Wire(wire.address(stage.cluster)) as client:
        for _ in range(50):
            client.run(wire.query(workload.POINT_SELECT.format(1)))
            start = time.monotonic()
            if client.is_admitted(wire.query(storm.REPORT)):
                raise RuntimeError("a budget without slots admitted a statement")
            times.append((time.monotonic() - start) * 1000)
    return median(times)


def show(results: Results) -> None:
    idle = median(turn.p99 for turn in results[IDLE])
    header = ["Protection", "Worst at onset, ms", "p99, ms", "p99 to idle", "Heavy CPU, %"]
    report.table(
        [*header, "Scans/s", "Errors/s", "Log, kB/s"],
        (
            [
                scenario.name,
                f"{median(turn.worst_at_onset for turn in turns):,.2f}",
                report.spread([turn.p99 for turn in turns]),
                f"{median(turn.p99 for turn in turns) / idle:,.1f}",
                report.spread([turn.heavy_share for turn in turns], ".1f"),
                f"{median(turn.scans_per_second for turn in turns):.1f}",
                f"{median(turn.errors_per_second for turn in turns):,.0f}",
                f"{median(turn.log_kb_per_second for turn in turns):.1f}",
            ]
            for scenario, turns in results.items()
        ),
    )
    for scenario, turns in results.items():
        if scenario.budget is None:
            continue
        slowdown = median(turn.p99 for turn in turns) / idle
        share = median(turn.heavy_share for turn in turns)
        log = median(turn.log_kb_per_second for turn in turns)
        for claim, held, evidence in (
            (
                f"p99 at most {ALLOWED_SLOWDOWN} times idle",
                slowdown <= ALLOWED_SLOWDOWN,
                f"{slowdown:.1f} times",
            ),
            ("heavy clients get 15 to 25% of the CPU", 15 <= share <= 25, f"{share:.1f}%"),
            ("the log grows by under 10 kB/s", log < 10, f"{log:.1f} kB/s"),
        ):
            report.target(f"{scenario}: {claim}", held, evidence)


def plot(results: Results, path: Path) -> None:
    # Imported late, so that the application is forked from a small process without threads.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), dpi=120, layout="constrained")
    latency, cpu = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    for row, (scenario, turns) in enumerate(results.items()):
        colour = "#2a7ab9" if scenario.budget else "#999999" if scenario is IDLE else "#d1603d"
        for axes, values, form in (
            (latency, [turn.p99 for turn in turns], "{:,.1f} ms"),
            (cpu, [turn.heavy_share for turn in turns], "{:.0f}%"),
        ):
            middle = median(values)
            axes.barh(row, middle, height=0.6, color=colour)
            axes.hlines(row, min(values), max(values), color="#222222", linewidth=1)
            axes.annotate(
                form.format(middle), (max(values), row), (5, -3), textcoords="offset points"
            )
    p99s = [turn.p99 for turns in results.values() for turn in turns]
    latency.set(xscale="log", xlim=(min(p99s) / 3, max(p99s) * 4))
    latency.set_xlabel("p99 of the application's point selects, ms (log scale)")
    latency.xaxis.set_major_formatter("{x:,g}")
    latency.set_yticks(range(len(results)), [scenario.name for scenario in results])
    latency.invert_yaxis()
    cpu.set(xlim=(0, 118), xlabel="The scans' share of CPU, %")
    for axes in (latency, cpu):
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(
        f"{CLIENTS} clients run a heavy scan and retry at once "
        f"(median and range of {len(results[IDLE])} rounds)"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main(argv: list[str]) -> None:
    parser = rounds.parser("overload", __doc__, rounds=3)
    cases.add_seconds(parser)
    # A share that admits whole scans is kept only over many of them.
    parser.set_defaults(seconds=10)
    rounds.add_cases(parser, [scenario.key for scenario in SCENARIOS])
    default_plot = PROJECT_ROOT / "docs/images/overload.png"
    parser.add_argument("--plot", type=Path, default=default_plot, help="where to draw all cases")
    options = parser.parse_args(argv)
    picked = [scenario for scenario in SCENARIOS if scenario.key in options.cases]
    with open_stage(options.seconds) as stage:
        report.heading(
            "Overload",
            f"{METHOD}{CLIENTS} clients scan a table and retry at once. Medians and ranges of "
            f"{options.rounds} rounds of {options.seconds:g} s. Under a budget the round is longer "
            "by its burst, which counts in all but the CPU. " + report.machine(stage.cluster.major),
        )
        results = rounds.interleave(
            [IDLE, *picked], options.rounds, lambda scenario: take_turn(stage, scenario)
        )
        show(results)
        refusal_ms = shared_pool_refusal_ms(stage)
        report.target(
            "a pool that alternates healthy and refused statements is not paced",
            refusal_ms < SHORTEST_PAUSE_MS,
            f"a refusal takes {refusal_ms:.2f} ms; the shortest pause is {SHORTEST_PAUSE_MS:g} ms",
        )
    if len(picked) == len(SCENARIOS):
        plot(results, options.plot)
