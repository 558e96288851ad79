"""Healthy or merely busy loads under `protect = on`, against stock Postgres in alternating runs."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median

from pg_test.harness import SUPERUSER, Cluster

from .common import kernel, mixes, report, rounds, statements, stats, workload
from .common.mixes import Clients, Script, Served

CPUS = 2
LEAST_THROUGHPUT, MOST_LATENCY = 0.9, 1.2
MOST_SLOWDOWN_IN_A_STORM = 3
RESTORED = "restored"

_SCAN = "SELECT {} FROM pgbench_accounts WHERE aid <= {{rows:{}}}"
_POINT = f"\\set aid random(1, {workload.ACCOUNTS})\n{workload.POINT_SELECT.format(':aid')}"
_TPC_B = f"""\\set aid random(1, {workload.ACCOUNTS})
\\set tid random(1, 10)
BEGIN;
UPDATE ledger SET abalance = abalance + 1 WHERE aid = :aid;
SELECT abalance FROM ledger WHERE aid = :aid;
UPDATE pgbench_tellers SET tbalance = tbalance + 1 WHERE tid = :tid;
UPDATE pgbench_branches SET bbalance = bbalance + 1 WHERE bid = 1;
INSERT INTO pgbench_history VALUES (:tid, 1, :aid, 1, now());
END;"""
_SET_UP = """
CREATE TABLE ledger AS TABLE pgbench_accounts; ALTER TABLE ledger ADD PRIMARY KEY (aid);
CREATE TABLE indexed AS TABLE pgbench_accounts;
ANALYZE
"""


def query(milliseconds: float, aggregate: str = "max") -> Script:
    """Each aggregate makes it a different query."""
    text = _SCAN.format(f"{aggregate}(md5(aid || filler))", milliseconds)
    return Script(f"{milliseconds:g} ms query", text, milliseconds)


POINT = Script("point select", _POINT, 0.05)
TPC_B = Script("TPC-B", _TPC_B, 0.3)
SCAN = Script("scan", statements.SCAN, 250)
JOIN = Script(
    "parallel join",
    "SELECT max(md5(a.aid || b.filler)) FROM pgbench_accounts a JOIN indexed b USING (aid)",
    100,
)
INDEX = Script("CREATE INDEX", "CREATE INDEX i ON indexed (md5(aid::text));\nDROP INDEX i", 200)
WRITER = Script("insert", "BEGIN;\nINSERT INTO indexed VALUES (0);\nROLLBACK", 0.1)
VACUUM = Script("VACUUM", "VACUUM (ANALYZE, DISABLE_PAGE_SKIPPING) indexed", 50)
ON_A_DISK = Script("scan as on a disk", statements.DISK_BOUND, 5)
JIT = {"jit": "on", "jit_above_cost": "0"}

TRAFFIC = Clients(2, [POINT], rate=200)
MONITOR = Clients(1, [POINT], rate=10)
FLOOD = Clients(8, [POINT])
REPORTS = Clients(8, [query(20)])


@dataclass(frozen=True)
class Mix:
    name: str
    groups: Sequence[Clients]
    #: Busy programs outside Postgres.
    neighbours: int = 0
    #: "plain", "pinned" to one CPU, under a "quota" of one, "durable" with fsync, or a "standby".
    server: str = "plain"
    #: For those whose run takes as long as it takes.
    most_rounds: int = 1000
    restores: bool = False


MIXES = (
    Mix("neighbours", [REPORTS, TRAFFIC], neighbours=2),
    Mix("one-pool", [Clients(16, [replace(POINT, weight=199), query(20)])]),
    Mix("lone-query", [Clients(1, [query(20)]), FLOOD]),
    Mix("reports-and-flood", [REPORTS, FLOOD]),
    Mix("small-and-large", [Clients(1, [query(4, "min")], rate=20), Clients(24, [query(60)])]),
    Mix("vacuum", [Clients(1, [VACUUM]), FLOOD]),
    Mix("create-index", [Clients(1, [INDEX]), Clients(1, [WRITER]), FLOOD]),
    Mix("scans", [Clients(8, [SCAN]), MONITOR]),
    Mix("parallel-joins", [Clients(4, [JOIN], settings=statements.PARALLEL), MONITOR]),
    Mix("600-connections", [Clients(600, [query(11)], once=True), MONITOR], most_rounds=3),
    Mix("jit", [replace(REPORTS, settings=JIT), TRAFFIC]),
    Mix("disk-bound", [Clients(64, [ON_A_DISK]), MONITOR]),
    Mix("pg_restore", [], restores=True),
    Mix("pinned", [REPORTS, TRAFFIC], neighbours=1, server="pinned"),
    Mix("quota", [REPORTS, TRAFFIC], server="quota"),
    Mix("tpc-b", [Clients(16, [TPC_B]), Clients(4, [query(20)])], server="durable"),
    Mix("standby", [REPORTS, TRAFFIC], server="standby"),
)
#: How many application names the storm has, beside which one 10 ms query is timed.
STORMS = {"storm": 1, "storm-of-40-names": 40}


@dataclass
class Servers:
    """Stock Postgres and ours, with the same data. One idles while the other is measured."""

    primaries: Mapping[str, Cluster]
    rows_per_ms: float
    seconds: float
    current: dict[str, Cluster] = field(default_factory=dict)

    @contextlib.contextmanager
    def of_kind(self, kind: str) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            wrapper = stack.enter_context(mixes.cpu_quota(1)) if kind == "quota" else []
            if kind == "pinned":
                wrapper = ["taskset", "--cpu-list", str(max(os.sched_getaffinity(0)))]
            for arm, primary in self.primaries.items():
                self.current[arm] = primary
                if kind == "standby":
                    self.current[arm] = stack.enter_context(primary.standby())
                elif kind != "plain":
                    stack.callback(_restart, primary, [], fsync=False)
                    _restart(primary, wrapper, fsync=kind == "durable")
                self.run(arm, [Clients(2, [query(20)], once=True)])
            yield

    def run(self, arm: str, groups: Sequence[Clients]) -> dict[str, Served]:
        return mixes.run(self.current[arm], groups, self.rows_per_ms, self.seconds)

    def measure(self, mix: Mix, arm: str) -> dict[str, Served]:
        cluster = self.current[arm]
        if mix.restores:
            cluster.sql(f"DROP DATABASE IF EXISTS {RESTORED}")
            cluster.sql(f"CREATE DATABASE {RESTORED}")
            options = ("--jobs=4", f"--dbname={RESTORED}", "dump")
            return mixes.timed(
                "restore", 1, lambda: cluster.run("pg_restore", *options, user=SUPERUSER)
            )
        other_cpu = min(os.sched_getaffinity(0)) if mix.server == "pinned" else None
        with mixes.busy_programs(mix.neighbours, other_cpu):
            return self.run(arm, mix.groups)


def _restart(cluster: Cluster, wrapper: Sequence[str], *, fsync: bool) -> None:
    cluster.wrapper = wrapper
    cluster.write_settings({"fsync": fsync})
    cluster.restart()


@contextlib.contextmanager
def open_servers(seconds: float) -> Iterator[Servers]:
    roomy = {"max_connections": 700}
    with (
        workload.server({**roomy, **workload.STOCK}) as stock,
        workload.server({**roomy, **workload.PROTECT}) as ours,
    ):
        for cluster in (stock, ours):
            with cluster.connect() as owner:
                owner.execute(_SET_UP)
            cluster.run("pg_dump", "--format=custom", "--table=public.*", "--file=dump")
        times = []
        for _ in range(5):
            start = time.monotonic()
            stock.sql("SELECT max(md5(aid || filler)) FROM pgbench_accounts WHERE aid <= 20000")
            times.append((time.monotonic() - start) * 1000)
        yield Servers({"stock": stock, "ours": ours}, 20_000 / min(times), seconds)


def compare(servers: Servers, mix: Mix, count: int) -> list[list[str]]:
    """A row for the whole mix, and one for each statement that has less than an equal share."""
    with servers.of_kind(mix.server):
        runs = rounds.interleave(
            servers.primaries, min(count, mix.most_rounds), lambda arm: servers.measure(mix, arm)
        )
    pairs = list(zip(runs["ours"], runs["stock"], strict=True))

    def work(run: Mapping[str, Served]) -> float:
        return sum(it.work for it in run.values())

    total = [work(ours) / work(stock) for ours, stock in pairs]
    rows = [_row(mix.name, total, [])]
    for name in pairs[0][1]:
        if median(stock[name].work / work(stock) for _, stock in pairs) < 1 / len(pairs[0][1]):
            rates = [ours[name].per_second / stock[name].per_second for ours, stock in pairs]
            times = [ours[name].median_ms / stock[name].median_ms for ours, stock in pairs]
            rows.append(_row(f"{mix.name}: {name}", rates, times))
    return rows


def _row(name: str, throughputs: Sequence[float], latencies: Sequence[float]) -> list[str]:
    held = median(throughputs) >= LEAST_THROUGHPUT and median(latencies or [0]) <= MOST_LATENCY
    latency = stats.with_interval(latencies, ".2f") if latencies else ""
    return [name, stats.with_interval(throughputs, ".2f"), latency, "held" if held else "MISSED"]


def beside_a_storm(servers: Servers, name: str, count: int) -> list[str]:
    names = STORMS[name]
    lone = Clients(1, [query(10, "min")], rate=15, name="shop 0")

    def p95(arm: str) -> float:
        cluster = servers.current[arm]
        hogs = [
            cluster.connect(application_name=f"shop {n % names}") for n in range(max(16, names))
        ]
        alone = median(servers.run(arm, [lone])[lone.scripts[0].name].service_ms)
        for hog in hogs:
            hog.pgconn.send_query(statements.ENDLESS_SCAN.encode())
        try:
            time.sleep(0.3)
            return (
                stats.percentile(servers.run(arm, [lone])[lone.scripts[0].name].service_ms, 95)
                / alone
            )
        finally:
            pids = [hog.info.backend_pid for hog in hogs]
            cluster.sql("SELECT pg_terminate_backend(pid, 5000) FROM unnest(%s::int[]) pid", [pids])
            for hog in hogs:
                hog.close()

    with servers.of_kind("plain"):
        ours, stock = [p95("ours") for _ in range(min(count, 3))], p95("stock")
    verdict = report.at_most(median(ours), MOST_SLOWDOWN_IN_A_STORM)
    return [name, report.spread(ours, ".1f"), f"{stock:.1f}", verdict]


def main(argv: list[str]) -> None:
    parser = rounds.parser("harmless", __doc__, rounds=5, seconds=2)
    rounds.add_cases(parser, [*(mix.name for mix in MIXES), *STORMS])
    options = parser.parse_args(argv)
    kernel.confine(CPUS)
    with open_servers(options.seconds) as servers:
        report.heading(
            "Harmless",
            f"Ratios of `protect = on` to stock, as medians of {options.rounds} pairs of runs of "
            f"{options.seconds:g} s, with 95% intervals. A mix must keep {LEAST_THROUGHPUT} of its "
            "throughput, with statements weighed by CPU. So must each statement that has less "
            f"than an equal share on stock, whose median latency may be {MOST_LATENCY} times. "
            + report.machine(servers.primaries["ours"].major),
        )
        rows = []
        for mix in (it for it in MIXES if it.name in options.cases):
            report.progress(mix.name)
            try:
                rows += compare(servers, mix, options.rounds)
            except OSError as error:
                if mix.server != "quota":
                    raise
                rows.append([mix.name, "", "", f"skipped: {error}"])
        if rows:
            report.table(["Mix", "Throughput", "Median latency", "Targets"], rows)
        storms = [
            beside_a_storm(servers, it, options.rounds) for it in STORMS if it in options.cases
        ]
        if storms:
            report.table(
                ["A 10 ms query beside", "p95 to its time alone", "On stock", "Target"], storms
            )
