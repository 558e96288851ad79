"""Three outages, each on stock Postgres and then with one more line in postgresql.conf."""

import argparse
import signal
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from . import outages
from .common import application, cases, report, statements, workload
from .common.cases import Figures
from .common.report import say
from .common.stage import Stage, open_stage

SERVERS = {"without": workload.STOCK, "with": workload.PROTECT}


@dataclass(frozen=True)
class Act:
    name: str
    story: str
    measure: Callable[[Stage, outages.Settings], Figures]
    #: How the application fared, in a few words, and how the culprit did.
    application: Callable[[Figures], str]
    culprit: Callable[[Figures], str]


ACTS = (
    Act(
        "A runaway report",
        f"{statements.CLIENTS} clients scan a table, again and again.",
        outages.scans,
        lambda it: f"p99 of {it[outages.P99]:,.1f} ms",
        lambda it: f"got {it[outages.SHARE]:.0f}% of the CPU, with {it[outages.FAILED]} errors",
    ),
    Act(
        "A migration",
        "ALTER TABLE waits behind a long reader, and everyone else behind the ALTER TABLE.",
        outages.migration,
        lambda it: f"stalled for {it[outages.STALL]:,.0f} ms",
        lambda it: str(it[outages.FATE]),
    ),
    Act(
        "A connection leak",
        "A client opens connections, and never closes them.",
        outages.connection_leak,
        lambda it: "can log in" if it[outages.LOGS_IN] else "cannot log in",
        lambda it: str(it[outages.FATE]),
    ),
)


def play(stage: Stage, act: Act) -> list[str]:
    """Returns the act's row of the summary."""
    row = [act.name]
    for name, settings in SERVERS.items():
        report.progress(f"    {name} the line ...")
        figures = act.measure(stage, settings)
        if stage.problems:
            sys.exit(f"The line is not in force: {'; '.join(stage.problems)}")
        say(f"    {name.capitalize()} the line")
        say(f"        the application: {act.application(figures)}")
        say(f"        the culprit:     {act.culprit(figures)}")
        row.append(act.application(figures))
    return row


def run(seconds: float) -> None:
    say("Starting a throwaway Postgres. Ctrl-C stops and removes it.\n")
    rows = []
    with open_stage(seconds) as stage:
        introduction = (
            f"An application sends {application.RATE} point selects a second, with a p99 of "
            f"{stage.idle_p99:.1f} ms. Each outage strikes twice: on stock Postgres, and with the "
            "extension loaded, no rule, and this one line:"
        )
        say(f"{textwrap.fill(introduction, 90)}\n\n    traffic_control.protect = on")
        for number, act in enumerate(ACTS, start=1):
            say(f"\n{number}. {act.name}. {act.story}\n")
            rows.append(play(stage, act))
    say()
    report.table(["The application in", "Without the line", "With it"], rows)
    say("The server is stopped and removed.")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benches.demo", description=__doc__)
    cases.add_seconds(parser)
    options = parser.parse_args(argv)
    try:
        run(options.seconds)
    except KeyboardInterrupt:
        say("\nInterrupted. The server is stopped and removed.")
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main(sys.argv[1:])
