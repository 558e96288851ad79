"""The latency of an application's point selects, while another workload storms the server."""

import multiprocessing
import signal
import time
from dataclasses import dataclass, field
from multiprocessing.pool import Pool
from pathlib import Path
from statistics import median

from pg_test.harness import PROJECT_ROOT, Cluster

from .common import kernel, report, rounds, stats, storm, wire, workload
from .common.load import Load, Tally

CPUS = 2
POINT_CLIENTS = 2
POINT_RATE = 150
SHORTEST_PAUSE_MS = 1.0


@dataclass(frozen=True)
class Scenario:
    name: str
    heavy_clients: int = storm.CLIENTS
    statement_timeout: str = "0"
    budget: dict[str, object] | None = field(default=None, compare=False)
    #: The most that the p99 may be, as a multiple of the idle server's.
    allowed_slowdown: int | None = None

    def __str__(self) -> str:
        return self.name

    def warm_up(self, cpus: int) -> float:
        if self.budget is None:
            return 0.5
        in_use = 1 if "max_concurrency" in self.budget else cpus
        return 0.5 + storm.seconds_to_spend_burst(cpus, in_use)


IDLE = Scenario("no heavy clients", heavy_clients=0)
SCENARIOS = (
    IDLE,
    Scenario("no protection"),
    Scenario("statement_timeout = 50ms", statement_timeout="50ms"),
    Scenario("20% share", budget=storm.SHARE_ALONE, allowed_slowdown=4),
    Scenario("20% share, concurrency 1", budget=storm.ONE_AT_A_TIME, allowed_slowdown=2),
    Scenario("20% share, concurrency 1, queue", budget=storm.QUEUED, allowed_slowdown=2),
)


@dataclass
class Turn:
    p50: float
    p99: float
    heavy_share: float
    scans_per_second: float
    errors_per_second: float
    log_kb_per_second: float


Results = dict[Scenario, list[Turn]]


def point_client(address: str | tuple[str, int], start: float, seconds: float) -> list[float]:
    """Milliseconds from when each select was due to its answer, so that a stall counts in full."""
    aids = workload.account_ids(max(1, int(seconds * POINT_RATE)))
    selects = [wire.query(workload.POINT_SELECT.format(aid)) for aid in aids]
    latencies = []
    with wire.Wire(address) as client:
        client.run(selects[0])
        for number, select in enumerate(selects):
            due = start + number / POINT_RATE
            time.sleep(max(0, due - time.monotonic()))
            client.run(select)
            latencies.append((time.monotonic() - due) * 1000)
    return latencies


def take_turn(cluster: Cluster, pool: Pool, scenario: Scenario, cpus: int, seconds: float) -> Turn:
    cluster.set_policy(scenario.budget, scenario.budget and storm.RULE)
    cluster.sql("SELECT traffic_control.reset(name) FROM traffic_control.budgets")
    with Load(cluster) as load:
        timeout = scenario.statement_timeout
        load.add("heavy", scenario.heavy_clients, [storm.REPORT], statement_timeout=timeout)
        start = time.monotonic() + scenario.warm_up(cpus)
        starts = (start + number / POINT_CLIENTS / POINT_RATE for number in range(POINT_CLIENTS))
        pending = pool.starmap_async(
            point_client, [(wire.address(cluster), at, seconds) for at in starts], chunksize=1
        )
        load.run(start - time.monotonic())
        mark = cluster.log_mark()
        heavy = load.run(seconds).get("heavy", Tally(seconds))
        logged = cluster.log_mark() - mark
        while not pending.ready():  # The storm goes on until the last late select has its answer.
            load.run(0.05)
    latencies = [latency for client in pending.get() for latency in client]
    return Turn(
        p50=median(latencies),
        p99=stats.percentile(latencies, 99),
        heavy_share=heavy.admitted_share(cpus),
        scans_per_second=heavy.completed / heavy.seconds,
        errors_per_second=heavy.failed / heavy.seconds,
        log_kb_per_second=logged / 1000 / heavy.seconds,
    )


def shared_pool_refusal_ms(cluster: Cluster) -> float:
    """The median time of a refusal, on a connection that also runs healthy statements."""
    cluster.set_policy({**storm.SHARE_ALONE, "max_concurrency": 0}, storm.RULE)
    times = []
    with wire.Wire(wire.address(cluster)) as client:
        for _ in range(50):
            client.run(wire.query(workload.POINT_SELECT.format(1)))
            start = time.monotonic()
            if client.is_admitted(wire.query(storm.REPORT)):
                raise RuntimeError("a budget without slots admitted a statement")
            times.append((time.monotonic() - start) * 1000)
    return median(times)


def show(results: Results) -> None:
    idle = median(turn.p99 for turn in results[IDLE])
    header = ["Protection", "p50, ms", "p99, ms", "p99 to idle", "Heavy CPU, %"]
    report.table(
        [*header, "Scans/s", "Errors/s", "Log, kB/s"],
        (
            [
                scenario.name,
                f"{median(turn.p50 for turn in turns):,.2f}",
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
        if (allowed := scenario.allowed_slowdown) is None:
            continue
        slowdown = median(turn.p99 for turn in turns) / idle
        share = median(turn.heavy_share for turn in turns)
        log = median(turn.log_kb_per_second for turn in turns)
        for claim, held, evidence in (
            (f"p99 at most {allowed} times idle", slowdown <= allowed, f"{slowdown:.1f} times"),
            ("heavy clients get 15 to 25% of the CPU", 15 <= share <= 25, f"{share:.1f}%"),
            ("the log grows by under 10 kB/s", log < 10, f"{log:.1f} kB/s"),
        ):
            report.target(f"{scenario}: {claim}", held, evidence)


def plot(results: Results, path: Path) -> None:
    # Imported late, so that the point clients are forked from a small process without threads.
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
        f"{storm.CLIENTS} clients run a heavy scan and retry at once "
        f"(median and range of {len(results[IDLE])} rounds)"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main(argv: list[str]) -> None:
    parser = rounds.parser("overload", __doc__, rounds=5, seconds=5)
    default_plot = PROJECT_ROOT / "docs/images/overload.png"
    parser.add_argument("--plot", type=Path, default=default_plot, help="where to draw")
    options = parser.parse_args(argv)
    cpus = kernel.confine(CPUS)
    ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)
    with (
        multiprocessing.get_context("fork").Pool(
            POINT_CLIENTS, signal.signal, ignore_ctrl_c
        ) as pool,
        workload.server() as cluster,
    ):
        longest_warm_up = max(scenario.warm_up(cpus) for scenario in SCENARIOS)
        report.heading(
            "Overload",
            f"{POINT_CLIENTS} clients each send {POINT_RATE} point selects a second on a fixed "
            f"schedule, and latency counts from when each was due. {storm.CLIENTS} others scan a "
            f"table, without parallel workers, and retry at once. "
            f"Medians and ranges of {options.rounds} rounds of "
            f"{options.seconds:g} s. A warm-up of 0.5 to {longest_warm_up:.1f} s before each is "
            "not counted: in it, a new budget lets its burst through at full speed. Heavy CPU is "
            "that of the statements that ran, by the kernel. " + report.machine(cluster.major),
        )
        results = rounds.interleave(
            SCENARIOS,
            options.rounds,
            lambda scenario: take_turn(cluster, pool, scenario, cpus, options.seconds),
        )
        show(results)
        refusal_ms = shared_pool_refusal_ms(cluster)
        report.target(
            "a pool that alternates healthy and refused statements is not paced",
            refusal_ms < SHORTEST_PAUSE_MS,
            f"a refusal takes {refusal_ms:.2f} ms; the shortest pause is {SHORTEST_PAUSE_MS:g} ms",
        )
    plot(results, options.plot)
