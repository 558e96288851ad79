"""What the `cpu` guard gives a client that has a connection of its own, and what it costs."""

from collections.abc import Callable, Mapping
from functools import partial
from statistics import median

from .common import application, cases, pgbench, report, rounds, statements, stats, workload
from .common.cases import NEVER, Case, Figures, Target
from .common.load import Load
from .common.stage import METHOD, Stage, Storm, open_stage

Settings = Mapping[str, object]

CULPRIT = "reports"
HEALTHY_CLIENTS = (12, 64)
HEALTHY_THROUGHPUT = 0.95
FEWEST_PAIRS, MOST_PAIRS = 4, 30
#: With fewer branches, TPC-B's clients would wait for a row and not for a CPU.
TPC_B_SCALE = 10

KEPT, STOPPED = "throughput on, to off", "clients that met an error"

ONSET, P99, SLOWDOWN = "worst latency in the first half second, ms", "p99, ms", "p99 to idle"
SHARE, FAILED = "the culprit's CPU, %", "its statements that failed"
ERRORS = "the application's errors"

_SURVIVES = {SLOWDOWN: Target(high=2), SHARE: Target(low=80), FAILED: NEVER, ERRORS: NEVER}


def scans(stage: Stage, settings: Settings) -> Figures:
    return _cpu_storm(stage, settings, statements.CLIENTS, statements.SCAN)


def planning(stage: Stage, settings: Settings) -> Figures:
    join = statements.planning(10)
    return _cpu_storm(stage, settings, statements.CLIENTS, join, **statements.EXHAUSTIVE)


def parallel(stage: Stage, settings: Settings) -> Figures:
    return _cpu_storm(
        stage, settings, statements.PARALLEL_CLIENTS, statements.SCAN, **statements.PARALLEL
    )


def lost_index(stage: Stage, settings: Settings) -> Figures:
    idle = stage.idle_p99
    stage.start(settings)
    stage.cluster.sql(
        "CREATE TABLE IF NOT EXISTS orders AS SELECT * FROM pgbench_accounts; "
        "GRANT SELECT ON orders TO PUBLIC; CREATE INDEX by_account ON orders (aid); ANALYZE orders"
    )
    with Load(stage.cluster) as load:
        # It is the application's own query, and known to be short.
        hot = ["SELECT abalance FROM orders WHERE aid = 7"]
        load.add("culprit", statements.CLIENTS, hot, application_name=application.NAME)
        load.run(0.3)
        stage.cluster.sql("DROP INDEX by_account")
        return _storm_figures(stage.storm(load), idle)


def _cpu_storm(
    stage: Stage, settings: Settings, clients: int, statement: str, **own: str
) -> Figures:
    idle = stage.idle_p99
    stage.start(settings)
    with Load(stage.cluster) as load:
        load.add("culprit", clients, [statement], application_name=CULPRIT, **own)
        return _storm_figures(stage.storm(load), idle)


def _storm_figures(seen: Storm, idle: float) -> Figures:
    return {
        ONSET: seen.latencies.worst_at_onset,
        P99: seen.latencies.p99,
        SLOWDOWN: seen.latencies.p99 / idle,
        ERRORS: seen.latencies.errors,
        SHARE: seen.share,
        FAILED: seen.others.failed,
        "and that finished": seen.others.completed,
    }


def healthy(stage: Stage, kind: str, clients: int) -> Figures:
    stage.start(workload.PROTECT)
    cluster = stage.cluster
    scripts = {"select": pgbench.SELECT_ONLY, "tpcb": pgbench.TPC_B, "disk": statements.DISK_BOUND}
    script = scripts.get(kind) or statements.taking(cluster, 10)
    if kind == "tpcb":
        cluster.run("pgbench", "--initialize", "--init-steps=dtGvp", f"--scale={TPC_B_SCALE}")
    runs: dict[str, list[pgbench.Throughput]] = {"on": [], "off": []}
    ratios: list[float] = []
    while len(ratios) < MOST_PAIRS:
        for setting in sorted(runs, reverse=len(ratios) % 2 == 0):
            stage.configure({"traffic_control.protect": setting})
            runs[setting].append(pgbench.run(cluster, script, clients, seconds=1))
        ratios.append(runs["on"][-1].per_second / runs["off"][-1].per_second)
        low, high = stats.median_interval(ratios)
        if len(ratios) >= FEWEST_PAIRS and not low <= HEALTHY_THROUGHPUT <= high:
            break
    if kind == "tpcb":
        cluster.run("pgbench", "--initialize", "--init-steps=dtGvp")
    return {
        "off, a second": median(run.per_second for run in runs["off"]),
        KEPT: median(ratios),
        "its 95% interval": f"{low:.2f} to {high:.2f}, from {len(ratios)} pairs",
        STOPPED: sum(run.aborted for run in runs["on"]),
    }


def storm(name: str, summary: str, measure: Callable[[Stage, Settings], Figures]) -> Case:
    def under(settings: Settings) -> Callable[[Stage], Figures]:
        return lambda stage: measure(stage, settings)

    peers = {"stock": under(workload.STOCK)}
    return Case(name, summary, under(workload.PROTECT), _SURVIVES, peers=peers)


STORMS = (
    storm("scans", f"{statements.CLIENTS} clients scan.", scans),
    storm("planning", f"{statements.CLIENTS} clients send a join that is all planning.", planning),
    storm(
        "parallel", f"{statements.PARALLEL_CLIENTS} clients scan, with two workers each.", parallel
    ),
    storm(
        "lost-index",
        f"A point select that {statements.CLIENTS} clients send loses its index.",
        lost_index,
    ),
)
HEALTHY = tuple(
    Case(
        f"healthy-{kind}-{clients}",
        f"{clients} clients of {what}, with `protect` on and off in turns of 1 s, until the "
        "verdict is clear.",
        partial(healthy, kind=kind, clients=clients),
        {KEPT: Target(low=HEALTHY_THROUGHPUT), STOPPED: NEVER},
        is_steady=True,
    )
    for kind, what in (
        ("select", "`pgbench -S`"),
        ("10ms", "queries of 10 ms"),
        ("disk", "queries that wait as on a disk"),
        ("tpcb", "pgbench's TPC-B"),
    )
    for clients in HEALTHY_CLIENTS
)


def main(argv: list[str]) -> None:
    parser = cases.parser("storms", __doc__, STORMS + HEALTHY)
    rounds.add_parts(parser, "storms", "healthy")
    options = parser.parse_args(argv)
    with open_stage(options.seconds) as stage:
        report.heading(
            "Storms",
            f"{METHOD}Storms last {options.seconds:g} s, and their clients retry at once. "
            "Ours has `protect = on` and no rule. " + report.machine(stage.cluster.major),
        )
        parts = {"storms": STORMS, "healthy": HEALTHY}
        cases.run(stage, [case for part in options.only for case in parts[part]], options)
