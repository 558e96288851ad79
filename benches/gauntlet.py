"""The common outages on stock Postgres, under blanket timeouts, and under protect = on."""

from collections.abc import Callable
from functools import partial
from statistics import median

from . import outages
from .common import cases, hogs, pgbench, report, rounds, statements, stats, workload
from .common.cases import ALWAYS, NEVER, Case, Figures, Target
from .common.stage import METHOD, Stage, open_stage
from .outages import BLOCKER_TIMEOUT, ERRORS, Settings

BLANKET = {
    "statement_timeout": "1s",
    "lock_timeout": "200ms",
    "idle_in_transaction_session_timeout": f"{BLOCKER_TIMEOUT}s",
    "temp_file_limit": f"{hogs.LIMIT_MB}MB",
}
HEALTHY_CLIENTS = (12, 64)
HEALTHY_THROUGHPUT = 0.95
FEWEST_PAIRS, MOST_PAIRS = 4, 30
#: With fewer branches, TPC-B's clients would wait for a row and not for a CPU.
TPC_B_SCALE = 10

KEPT, STOPPED = "throughput on, to off", "clients that met an error"

_SURVIVES = {
    outages.SLOWDOWN: Target(high=3),
    outages.SHARE: Target(low=70),
    outages.FAILED: NEVER,
    ERRORS: NEVER,
}
_BOUNDED = {outages.PEAK: Target(high=1.25, always=True), outages.CRASHED: NEVER, ERRORS: NEVER}


def outage(
    name: str,
    summary: str,
    measure: Callable[[Stage, Settings], Figures],
    targets: dict[str, Target],
    **guard_settings: str,
) -> Case:
    def under(settings: Settings) -> Callable[[Stage], Figures]:
        return lambda stage: measure(stage, settings)

    ours = {f"traffic_control.{key}": value for key, value in guard_settings.items()}
    peers = {"stock": under(workload.STOCK), "blanket": under(workload.STOCK | BLANKET)}
    is_steady = outages.SLOWDOWN not in targets
    return Case(name, summary, under(workload.PROTECT | ours), targets, is_steady, peers)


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


OUTAGES = (
    outage("scans", f"{statements.CLIENTS} clients scan.", outages.scans, _SURVIVES),
    outage(
        "planning",
        f"{statements.CLIENTS} clients send a join that is all planning.",
        outages.planning,
        _SURVIVES,
    ),
    outage(
        "parallel",
        f"{outages.PARALLEL_QUERIES} clients scan, with two workers each.",
        outages.parallel,
        _SURVIVES,
    ),
    outage(
        "lost-index",
        f"A point select that {statements.CLIENTS} clients send loses its index.",
        outages.lost_index,
        _SURVIVES,
    ),
    outage(
        "migration",
        f"`ALTER TABLE` on the application's table, behind a reader of {outages.READER_SECONDS} s.",
        outages.migration,
        {outages.STALL: Target(high=300, always=True), outages.MIGRATED: ALWAYS, ERRORS: NEVER},
    ),
    outage(
        "idle-transaction",
        f"A transaction locks that table and goes idle. `blocker_timeout` is {BLOCKER_TIMEOUT} s.",
        outages.idle_transaction,
        {outages.OVERDUE: Target(high=1000, always=True), ERRORS: NEVER},
        blocker_timeout=f"{BLOCKER_TIMEOUT}s",
    ),
    outage(
        "memory",
        f"{hogs.CLIENTS} clients fill arrays. `memory_limit` is {hogs.LIMIT_MB} MB.",
        outages.memory,
        _BOUNDED,
        memory_limit=f"{hogs.LIMIT_MB}MB",
    ),
    outage(
        "temp",
        f"{hogs.CLIENTS} clients sort, with {hogs.LIMIT_MB} MB of room above `min_free_disk`.",
        outages.temporary_files,
        _BOUNDED,
    ),
    outage(
        "connections",
        f"A client opens as many as it can of {outages.MAX_CONNECTIONS} connections.",
        outages.connection_leak,
        {outages.LOGS_IN: ALWAYS},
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
    parser = cases.parser("gauntlet", __doc__, OUTAGES + HEALTHY)
    rounds.add_parts(parser, "outages", "healthy")
    options = parser.parse_args(argv)
    blanket = ", ".join(f"`{name} = {value}`" for name, value in BLANKET.items())
    with open_stage(options.seconds) as stage:
        report.heading(
            "The gauntlet",
            f"{METHOD}Storms last {options.seconds:g} s, and their clients retry at once. "
            f"`blanket` is stock with {blanket}. Ours has `protect = on` and no rule. "
            + report.machine(stage.cluster.major),
        )
        parts = {"outages": OUTAGES, "healthy": HEALTHY}
        cases.run(stage, [case for part in options.only for case in parts[part]], options)
