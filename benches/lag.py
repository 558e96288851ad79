"""An import against a standby that replays several times slower than the import writes."""

import bisect
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from pg_test.harness import PROJECT_ROOT, Cluster

from .common import report, rounds
from .common.stats import percentile

THRESHOLD = 5
BATCH_ROWS = 100
CALIBRATION_ROWS = 400_000
TICK = 0.025

INSERT = f"""\\set batch :batch + 1
INSERT INTO imported SELECT n, md5(n::text), now() /*job='import'*/
FROM generate_series(:batch * {BATCH_ROWS} + 1, :batch * {BATCH_ROWS} + {BATCH_ROWS}) n;
"""
ONE_STATEMENT = """INSERT INTO imported SELECT n, md5(n::text), now() /*job='import'*/
FROM generate_series(1, :rows) n;
"""
BUDGET = {
    "name": "import",
    "mode": "enforce",
    "thresholds": {"replication_lag": f"{THRESHOLD}s"},
    "max_wait": "10min",
}
SETTINGS = {"shared_buffers": "128MB", "max_wal_size": "8GB", "wal_keep_size": "8GB"}


@dataclass(frozen=True)
class Scenario:
    key: str
    name: str
    colour: str
    script: str = INSERT
    has_budget: bool = True
    has_rule: bool = False

    def __str__(self) -> str:
        return self.name


UNTHROTTLED = Scenario("unthrottled", "unthrottled", "#d1603d", has_budget=False)
SCENARIOS = (
    UNTHROTTLED,
    Scenario(
        "wait", "wait()", "#3a9a5c", "SELECT traffic_control.wait('import', '10 min');\n" + INSERT
    ),
    Scenario("barrier", "barrier, unchanged client", "#2a7ab9", has_rule=True),
    Scenario("single", "one INSERT ... SELECT", "#8a5cb8", ONE_STATEMENT, has_rule=True),
)


@dataclass
class Trace:
    """WAL positions over time, as the two servers give them. The extension is not asked."""

    times: list[float] = field(default_factory=list)
    flushed: list[int] = field(default_factory=list)
    replayed: list[int] = field(default_factory=list)
    import_seconds: float = 0
    rows_on_standby: int = 0

    def lags(self) -> list[float]:
        """The age of the oldest WAL that is flushed and not replayed."""
        lags = []
        for tick, position in enumerate(self.replayed):
            oldest = min(bisect.bisect_right(self.flushed, position), tick)
            lags.append(self.times[tick] - self.times[oldest])
        return lags

    def settled_lags(self) -> list[float]:
        """From when the lag could first have reached the threshold until the import ends."""
        timed = zip(self.times, self.lags(), strict=True)
        return [lag for at, lag in timed if 1.5 * THRESHOLD <= at <= self.import_seconds]


def position(server: Cluster, function: str) -> int:
    return int(server.scalar(f"SELECT {function}() - '0/0'"))


def run_import(primary: Cluster, script: str, rows: int) -> float:
    """Return the seconds that it took. pgbench retries nothing, and fails on any error."""
    start = time.monotonic()
    batches = f"--transactions={1 if script == ONE_STATEMENT else rows // BATCH_ROWS}"
    variables = ("-Dbatch=-1", f"-Drows={rows}")
    primary.run("pgbench", "-n", "-f-", *variables, batches, stdin=script, timeout=3600)
    return time.monotonic() - start


def start_afresh(primary: Cluster, standby: Cluster) -> None:
    standby.sql("SELECT pg_wal_replay_resume()")
    primary.sql("TRUNCATE imported")
    primary.wait_for_replay(standby)
    standby.sql("SELECT pg_wal_replay_pause()")


def replay_up_to(standby: Cluster, target: float, deadline: float) -> int:
    """Let the paused standby run until it passes `target`, and return where it stopped."""
    if position(standby, "pg_last_wal_replay_lsn") < target:
        standby.sql("SELECT pg_wal_replay_resume()")
        while position(standby, "pg_last_wal_replay_lsn") < target and time.monotonic() < deadline:
            time.sleep(0.001)
        standby.sql("SELECT pg_wal_replay_pause()")
    return position(standby, "pg_last_wal_replay_lsn")


def follow(primary: Cluster, standby: Cluster, script: str, rows: int, rate: float) -> Trace:
    """Import, while the standby replays `rate` bytes a second, until it has caught up."""
    trace, start = Trace(), time.monotonic()
    allowed = float(position(standby, "pg_last_wal_replay_lsn"))
    with ThreadPoolExecutor(1) as pool:
        importing = pool.submit(run_import, primary, script, rows)
        try:
            while True:
                is_over, now = importing.done(), time.monotonic() - start
                flushed = position(primary, "pg_current_wal_flush_lsn")
                # An idle standby saves up no speed for later.
                elapsed = now - trace.times[-1] if trace.times else 0
                allowed = min(allowed + rate * elapsed, flushed)
                replayed = replay_up_to(standby, allowed, start + now + TICK)
                trace.times.append(now)
                trace.flushed.append(flushed)
                trace.replayed.append(replayed)
                if is_over and replayed >= flushed:
                    break
                time.sleep(max(0, start + now + TICK - time.monotonic()))
        except BaseException:
            # Or the pool would wait for an import that waits for the standby.
            primary.close()
            raise
    trace.import_seconds = importing.result()
    trace.rows_on_standby = standby.scalar("SELECT count(DISTINCT id) FROM imported")
    return trace


def take_turn(
    primary: Cluster, standby: Cluster, scenario: Scenario, rows: int, rate: float
) -> Trace:
    start_afresh(primary, standby)
    rules = [{"budget": "import", "tags": {"job": "import"}}] if scenario.has_rule else None
    primary.set_policy([BUDGET] if scenario.has_budget else None, rules)
    return follow(primary, standby, scenario.script, rows, rate)


def writing_rate(trace: Trace) -> float:
    return (trace.flushed[-1] - trace.flushed[0]) / trace.import_seconds


def replay_rate(trace: Trace) -> float:
    return (trace.replayed[-1] - trace.replayed[0]) / trace.times[-1]


def calibrate(primary: Cluster, standby: Cluster) -> float:
    """Bytes of WAL a second, from a short import that nothing holds back."""
    start_afresh(primary, standby)
    before = position(primary, "pg_current_wal_flush_lsn")
    seconds = run_import(primary, INSERT, CALIBRATION_ROWS)
    return (position(primary, "pg_current_wal_flush_lsn") - before) / seconds


def show(results: dict[Scenario, list[Trace]], rows: int) -> None:
    def figures(scenario: Scenario, trace: Trace) -> list[str]:
        settled = trace.settled_lags() if scenario.has_budget else []
        middle = [f"{percentile(settled, percent):.1f}" for percent in (5, 50, 95) if settled]
        return [
            scenario.name,
            f"{max(trace.lags()):.1f}",
            " / ".join(middle) or "-",
            f"{trace.import_seconds:.1f}",
            f"{trace.times[-1]:.1f}",
            f"{trace.rows_on_standby:,}",
        ]

    header = ("Peak lag, s", "Settled lag p5 / p50 / p95, s", "Imported, s", "Replayed, s", "Rows")
    lines = [figures(scenario, trace) for scenario, traces in results.items() for trace in traces]
    report.table(("Import", *header), lines)
    if UNTHROTTLED in results:
        ratio = median(writing_rate(trace) / replay_rate(trace) for trace in results[UNTHROTTLED])
        report.say(f"Unthrottled, the import wrote {ratio:.1f} times as fast as replay went.\n")
    for scenario, traces in results.items():
        if not scenario.has_budget:
            continue
        peak = max(max(trace.lags()) for trace in traces)
        claim = f"{scenario}: lag stays under twice the threshold"
        # Unless there is far more to replay than that, it would hold without us.
        is_telling = min(trace.times[-1] for trace in traces) > 3 * THRESHOLD
        evidence = f"{peak:.1f} s" if is_telling else "too few rows to tell"
        report.target(claim, is_telling and peak < 2 * THRESHOLD, evidence)
        if scenario.script == ONE_STATEMENT:
            continue  # It may write seconds of replay between two samples, so it need not settle.
        settled = [lag for trace in traces for lag in trace.settled_lags()]
        report.target(
            f"{scenario}: lag settles within 30% of the threshold",
            bool(settled) and abs(median(settled) / THRESHOLD - 1) <= 0.3,
            f"median {median(settled):.1f} s" if settled else "too few rows to tell",
        )
    fewest = min(trace.rows_on_standby for traces in results.values() for trace in traces)
    report.target("no row is lost", fewest == rows, f"{fewest:,} of {rows:,} on the standby")


def plot(results: dict[Scenario, list[Trace]], title: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), dpi=120, layout="constrained")
    axes = figure.subplots()
    for scenario, (trace, *_) in results.items():
        axes.plot(trace.times, trace.lags(), color=scenario.colour, label=scenario.name)
    axes.axhline(THRESHOLD, color="#222222", linestyle="--", linewidth=1, label="threshold")
    axes.set(xlabel="Time since the import began, s", ylabel="Replication lag, s")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    figure.suptitle(title)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main(argv: list[str]) -> None:
    parser = rounds.parser("lag", __doc__, rounds=1)
    parser.add_argument(
        "--rows", type=rounds.positive_int, default=1_200_000, help="to import; try 10000000"
    )
    parser.add_argument(
        "--slowdown", type=rounds.positive_float, default=6, help="of replay against writing"
    )
    rounds.add_cases(parser, [scenario.key for scenario in SCENARIOS])
    default_plot = PROJECT_ROOT / "docs/images/lag.png"
    parser.add_argument("--plot", type=Path, default=default_plot, help="where to draw all cases")
    options = parser.parse_args(argv)
    if options.rows % BATCH_ROWS:
        parser.error(f"--rows must be a multiple of {BATCH_ROWS}")
    with Cluster(SETTINGS) as primary:
        primary.connect().execute(
            "CREATE TABLE imported (id bigint PRIMARY KEY, payload text, at timestamptz)"
        )
        standby = primary.standby()
        rate = calibrate(primary, standby) / options.slowdown
        report.heading(
            "Replication lag",
            f"pgbench inserts {options.rows:,} rows in batches of {BATCH_ROWS}, or in one "
            f"statement, under a threshold of {THRESHOLD} s. The standby is paused and resumed "
            f"every {TICK * 1000:g} ms to hold it to {rate / 1e6:.1f} MB of WAL a second, "
            f"1/{options.slowdown:g} of what a trial import in batches wrote. Lag comes from the "
            "two servers' WAL positions, not from the extension. " + report.machine(primary.major),
        )
        results = rounds.interleave(
            [scenario for scenario in SCENARIOS if scenario.key in options.cases],
            options.rounds,
            lambda scenario: take_turn(primary, standby, scenario, options.rows, rate),
        )
    show(results, options.rows)
    title = f"{options.rows:,} rows, and a standby set to replay {options.slowdown:g} times slower"
    if len(results) == len(SCENARIOS):
        plot(results, title, options.plot)
