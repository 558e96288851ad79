"""The common outages of an application with one pool: on stock, with timeouts, and with guards."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import median

from pg_test.harness import installation

from . import harmless_loads, outages
from .common import cases, kernel, report, rounds, scenario, shop, verdict
from .common.cases import Figures, Target
from .common.pooled import DEADLINE, Pool
from .common.scenario import STOCK, TIMEOUTS, Outage, Scenario, Timing
from .common.stage import CPUS
from .harmless_loads import HarmlessLoad

#: For each arm, the figures of each round.
Results = Mapping[str, list[Figures]]


def measure(kind: type[Outage], arm: str, timing: Timing) -> Figures:
    with scenario.staged(kind, arm) as outage:
        scenario.play(outage, timing)
        return verdict.figures(outage, timing)


def title(arm: str) -> str:
    return arm.capitalize() if arm in (STOCK, TIMEOUTS) else f"`protect = {arm}`"


def method(timing: Timing) -> str:
    def listed(settings: Mapping[str, str]) -> str:
        return ", ".join(f"`{name} = {value}`" for name, value in settings.items())

    return (
        f"An application has a pool of {Pool().size} connections for all its routes. "
        f"{shop.RATE:g} healthy requests a second arrive at random, and wait in line for one. A "
        f"request is served if it is answered within {1000 * DEADLINE:g} ms of when it was due, "
        f"and leaves the line after {Pool().patience:g} s. Each run has a new server, "
        f"{timing.before:g} s of ordinary traffic, {timing.during:g} s of outage and "
        f"{timing.after:g} s after it. The share served leaves out the outage's first "
        f"{timing.onset:g} s. The timeouts are {listed(scenario.APPLICATION_TIMEOUTS)} for the "
        f"application, and otherwise {listed(scenario.SERVER_TIMEOUTS)}. "
        + report.machine(installation().major)
    )


def summarise(results: Mapping[type[Outage], Results], arms: Sequence[str]) -> None:
    """The README's tables. It tells the culprit's fate in the round whose share is the median."""

    def share(turns: list[Figures]) -> str:
        return f"{median(float(turn[verdict.SERVED_DURING]) for turn in turns):.0f}%"

    def fate(turns: list[Figures]) -> str:
        ranked = sorted(turns, key=lambda turn: float(turn[verdict.SERVED_DURING]))
        return str(ranked[len(ranked) // 2][verdict.FATE])

    told = [arm for arm in arms if arm != STOCK] or arms
    report.say("### Healthy requests served\n")
    report.table(
        ["Outage", *map(title, arms), *(f"The culprit under {title(it).lower()}" for it in told)],
        [
            [kind.story, *(share(by_arm[it]) for it in arms), *(fate(by_arm[it]) for it in told)]
            for kind, by_arm in results.items()
        ],
    )
    if headlines := [
        [kind.story, name, *(cases.describe([it[name] for it in by_arm[arm]]) for arm in arms)]
        for kind, by_arm in results.items()
        if (name := kind.headline)
    ]:
        report.table(["Outage", "Also measured", *map(title, arms)], headlines)


def measure_harmless(kind: type[HarmlessLoad], arm: str, timing: Timing) -> Figures:
    with scenario.staged(kind, arm) as load:
        scenario.play(load, timing)
        return load.figures()


def compare(
    kind: type[Scenario],
    measure_arm: Callable[[str], Figures],
    targets: Mapping[str, Target],
    options: argparse.Namespace,
) -> tuple[Results, list[str]]:
    """Shows every arm's figures. Also returns what the last missed, if it has the extension."""
    report.say(f"### {kind.name}\n\n{kind.story}.\n")
    results = rounds.interleave(options.arms, options.rounds, measure_arm)
    columns = {title(arm): turns for arm, turns in results.items()}
    missed = cases.show(columns, {} if options.arms[-1] in (STOCK, TIMEOUTS) else targets)
    return results, [f"{kind.name} ({figure})" for figure in missed]


def _longer_than_onset(text: str) -> float:
    if not float(text) >= Timing.onset + 0.5:
        raise argparse.ArgumentTypeError(f"{text} leaves too little after the onset")
    return float(text)


def add_timing(parser: argparse.ArgumentParser, default: Timing) -> None:
    seconds = rounds.positive_float
    parser.add_argument("--before", type=seconds, default=default.before, help="seconds before it")
    parser.add_argument(
        "--seconds", type=_longer_than_onset, default=default.during, help="length of each outage"
    )
    parser.add_argument("--after", type=seconds, default=default.after, help="seconds after it")


def main(argv: list[str]) -> None:
    known = outages.by_name()
    parser = rounds.parser("gauntlet", __doc__, rounds=1)
    loads = {load.name: load for load in harmless_loads.LOADS}
    rounds.add_parts(parser, "outages", "harmless")
    rounds.add_cases(parser, [*known, *loads])
    parser.add_argument(
        "--arms",
        nargs="+",
        default=scenario.ARMS,
        metavar="ARM",
        help=f"{STOCK}, {TIMEOUTS}, or a value of traffic_control.protect; the last is judged",
    )
    add_timing(parser, Timing())
    options = parser.parse_args(argv)
    timing = Timing(options.before, options.seconds, options.after)
    kinds = [known[it] for it in options.cases if it in known and "outages" in options.only]
    harmless = [loads[it] for it in options.cases if it in loads and "harmless" in options.only]
    if not kinds and not harmless:
        parser.error("these options leave no case to run")
    kernel.confine(CPUS)
    report.heading("The gauntlet", method(timing))

    results, missed = {}, []
    for kind in kinds:
        measure_arm = partial(measure, kind, timing=timing)
        results[kind], misses = compare(kind, measure_arm, verdict.targets(kind), options)
        missed += misses
    for load in harmless:
        measure_arm = partial(measure_harmless, load, timing=timing)
        missed += compare(load, measure_arm, harmless_loads.TARGETS, options)[1]
    if results:
        summarise(results, options.arms)
    if options.arms[-1] not in (STOCK, TIMEOUTS):
        cases.conclude(missed)
