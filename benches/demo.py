"""A runaway report slows an application down, and a budget brings it back."""

import argparse
import json
import signal
import sys
import textwrap
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median
from typing import TypeVar

from pg_test.harness import SUPERUSER, Cluster, wait_until

from .common import kernel, report, rounds, stats, storm, workload
from .common.load import Load, Tally
from .common.report import say
from .common.statements import CLIENTS, RULE

CPUS = 2
RATE = 300

T = TypeVar("T")


@dataclass
class Phase:
    name: str
    p50: float
    p99: float
    reports: Tally


def _quote(text: str) -> None:
    say(textwrap.indent(text.rstrip(), "    ") + "\n")


def during(load: Load, activity: str, action: Callable[[], T]) -> tuple[T, Tally]:
    """Keep the reports going while something else runs."""
    reports = Tally()
    with ThreadPoolExecutor(1) as background:
        pending = background.submit(action)
        while not (reports.seconds and pending.done()):
            report.progress(f"    {activity}: {reports.seconds:.0f} s")
            reports += load.run(0.25).get("reports", Tally(seconds=0.25))
        return pending.result(), reports


def observe(name: str, cluster: Cluster, load: Load, seconds: int) -> Phase:
    pgbench = ["pgbench", "--select-only", "--no-vacuum", "--client=2", "--log"]
    pgbench += [f"--rate={RATE}", f"--time={seconds}"]
    _, reports = during(load, f"measuring for {seconds} s", lambda: cluster.run(*pgbench))
    [log] = cluster.directory.glob("pgbench_log.*")
    # The third field is in microseconds, and counts from when the transaction was due.
    latencies = [int(line.split()[2]) / 1000 for line in log.read_text().splitlines()]
    log.unlink()
    phase = Phase(name, median(latencies), stats.percentile(latencies, 99), reports)
    _quote(f"Application latency: median {phase.p50:,.1f} ms, p99 {phase.p99:,.1f} ms")
    return phase


def show_refusal(cluster: Cluster, load: Load) -> None:
    def try_report() -> str:
        psql = ("psql", "--no-psqlrc", "--command", storm.REPORT)
        result, _ = during(load, "waiting", lambda: cluster.run(*psql, check=False))
        return result.stderr

    _quote(wait_until(try_report, "a refusal"))


def show_buckets(cluster: Cluster) -> None:
    query = (
        "SELECT budget, round(debt_ms) AS debt_ms, burst_limit_ms, running, waiting\n"
        "FROM traffic_control.buckets;"
    )
    _quote(query)
    _quote(cluster.run("psql", "--no-psqlrc", "--command", query, user=SUPERUSER).stdout)


def run(seconds: int) -> None:
    cpus = kernel.confine(CPUS)
    say(f"Starting a throwaway Postgres on {cpus} CPUs. Ctrl-C stops and removes it.\n")
    with workload.server() as cluster, Load(cluster) as load:
        say(f"1. The application, pgbench, sends {RATE} point selects a second.\n")
        phases = [observe("application alone", cluster, load, max(1, seconds // 2))]

        say(f"2. A report runs away: {CLIENTS} clients repeat this, and retry on errors.\n")
        _quote(storm.REPORT)
        load.add("reports", CLIENTS, [storm.REPORT])
        phases.append(observe("with the report", cluster, load, seconds))

        say("3. Two lines go into postgresql.conf, and the server reloads.\n")
        settings = workload.policy(storm.QUEUED, RULE)
        _quote("\n".join(f"{name} = '{json.dumps(value)}'" for name, value in settings.items()))
        cluster.configure(settings)
        report.progress("    running reports finish, and the budget's first burst is spent")
        load.run(1 + storm.seconds_to_spend_burst(cpus, 1))
        phases.append(observe("with the budget", cluster, load, seconds))

        say("4. Reports now wait their turn. One that gets none in time is refused, unrun.\n")
        show_refusal(cluster, load)
        say("5. The budget's bucket shows the CPU time that it owes.\n")
        show_buckets(cluster)
    report.table(
        ["", "Median, ms", "p99, ms", "The report's CPU"],
        (
            [it.name, f"{it.p50:,.1f}", f"{it.p99:,.1f}", f"{it.reports.admitted_share(cpus):.0f}%"]
            for it in phases
        ),
    )
    say("The server is stopped and removed.")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benches.demo", description=__doc__)
    parser.add_argument("--seconds", type=rounds.positive_int, default=8, help="for each phase")
    options = parser.parse_args(argv)
    try:
        run(options.seconds)
    except KeyboardInterrupt:
        say("\nInterrupted. The server is stopped and removed.")
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main(sys.argv[1:])
