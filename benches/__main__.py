"""Runs the named benchmarks, or all of them: python -m benches [NAME...] [options]."""

import importlib
import itertools
import os
import sys

BENCHMARKS = {
    "overhead": "CPU, instructions, allocations and system calls added to a statement",
    "gauntlet": "the requests that an application with one pool gets served in each outage",
    "storms": "the latency of point selects beside CPU storms, and a healthy server's throughput",
    "harmless": "healthy and merely busy loads under protect, against stock",
    "running": "shares, priorities and throttles on statements that are running",
    "resources": "limits on WAL, reads, memory and temporary files",
    "overload": "a storm that is held back at admission, beside statement_timeout",
    "accuracy": "how closely shares, estimates and max_qps are kept",
    "throughput": "pgbench -S with all clients on one budget",
    "rules": "the cost of up to 100,000 rules",
    "tables": "the cost of a new tenant in a full bucket table",
    "lag": "an import held back by replication lag",
    "publish": "how soon a published policy is in force on replicas",
    "history": "the CPU of the recorder, and the time to read 30 days",
    "incidents": "whether each outage leaves one incident that names its culprit",
    "micro": "tag scan, match, decision and eviction, without Postgres",
}


def usage() -> str:
    listing = "".join(f"  {name:12}{summary}\n" for name, summary in BENCHMARKS.items())
    return (
        f"usage: python -m benches [NAME...] [options]\n\n{listing}\n"
        "Without a name, all of them run. Options go to each named one: see NAME --help."
    )


def main(argv: list[str]) -> None:
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), argv))
    options = argv[len(names) :]
    if unknown := [name for name in names if name not in BENCHMARKS]:
        sys.exit(f"there is no benchmark called {unknown[0]!r}\n\n{usage()}")
    if options and not names:
        print(usage())
        sys.exit(0 if options[0] in ("-h", "--help") else 2)
    allowed_cpus = os.sched_getaffinity(0)
    for name in names or BENCHMARKS:
        module = "microbenchmarks" if name == "micro" else name
        importlib.import_module(f"benches.{module}").main(options)
        os.sched_setaffinity(0, allowed_cpus)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
