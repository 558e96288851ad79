"""Three outages, each on stock Postgres and then with one more line in postgresql.conf."""

import argparse
import signal
import sys
import textwrap

from . import gauntlet, outages
from .common import kernel, report, shop, verdict
from .common.pooled import DEADLINE, Pool
from .common.report import say
from .common.scenario import STOCK, Outage, Timing
from .common.stage import CPUS

OUTAGES = ("slow-route", "hot-row", "migration")
ARMS = {"Without the line": STOCK, "With it": "all"}


def show(kind: type[Outage], timing: Timing) -> list[str]:
    """Returns the outage's row of the summary."""
    row = [kind.story]
    for name, arm in ARMS.items():
        report.progress(f"    {name} ...")
        figures = gauntlet.measure(kind, arm, timing)
        say(f"    {name}")
        say(f"        healthy requests served in each second, %: {figures[verdict.BY_SECOND]}")
        say(f"        the culprit: {figures[verdict.FATE]}")
        row.append(f"{figures[verdict.SERVED_DURING]:.0f}%")
    return row


def run(kinds: list[type[Outage]], timing: Timing) -> None:
    introduction = (
        f"An application has one pool of {Pool().size} connections, and gets {shop.RATE:g} healthy "
        f"requests a second. One is served if it is answered within {1000 * DEADLINE:g} ms. Each "
        f"outage strikes twice, after {timing.before:g} s of ordinary traffic: on stock Postgres, "
        "and with the extension loaded, no rule, and this one line:"
    )
    say("Each run has a throwaway Postgres. Ctrl-C stops and removes it.\n")
    say(f"{textwrap.fill(introduction, 90)}\n\n    traffic_control.protect = all")
    rows = []
    for number, kind in enumerate(kinds, start=1):
        say(f"\n{number}. {kind.story}.\n")
        rows.append(show(kind, timing))
    say()
    report.table([f"Served from {timing.onset:g} s into the outage", *ARMS], rows)
    say("The servers are stopped and removed.")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benches.demo", description=__doc__)
    gauntlet.add_timing(parser, Timing(after=0.5))
    known = outages.by_name()
    parser.add_argument(
        "--outages",
        nargs="+",
        choices=known,
        default=OUTAGES,
        metavar="NAME",
        help="of the gauntlet",
    )
    options = parser.parse_args(argv)
    kernel.confine(CPUS)
    try:
        timing = Timing(options.before, options.seconds, options.after)
        run([known[name] for name in options.outages], timing)
    except KeyboardInterrupt:
        say("\nInterrupted. The server is stopped and removed.")
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main(sys.argv[1:])
