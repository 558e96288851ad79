"""Cases that can be picked by name, and their figures beside their targets."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

from . import application, report, rounds
from .stage import Stage

#: By name, a number or a few words.
Figures = Mapping[str, float | str]


@dataclass(frozen=True)
class Target:
    low: float = -math.inf
    high: float = math.inf
    #: Every round must meet it, and not only their median.
    always: bool = False

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{self.low:g}"
        if math.isinf(self.low):
            return f"at most {self.high:g}"
        return (
            f"at least {self.low:g}" if math.isinf(self.high) else f"{self.low:g} to {self.high:g}"
        )

    def is_met(self, values: Sequence[float]) -> bool:
        judged = values if self.always else [median(values)]
        return all(self.low <= value <= self.high for value in judged)


NEVER = Target(0, 0, always=True)
ALWAYS = Target(1, 1, always=True)


@dataclass(frozen=True)
class Case:
    name: str
    summary: str
    measure: Callable[[Stage], Figures]
    targets: Mapping[str, Target] = field(default_factory=dict)
    #: One round is enough, unless more are asked for.
    is_steady: bool = False
    #: The same measurement on other servers, for comparison. They get one round.
    peers: Mapping[str, Callable[[Stage], Figures]] = field(default_factory=dict)


def parser(name: str, description: str | None, cases: Iterable[Case]) -> argparse.ArgumentParser:
    options = rounds.parser(name, description, rounds=None)
    add_seconds(options)
    rounds.add_cases(options, [case.name for case in cases])
    options.add_argument("--no-peers", action="store_true", help="measure only the extension")
    return options


def add_seconds(options: argparse.ArgumentParser) -> None:
    # After the onset, this leaves a thousand latencies for a p99.
    options.add_argument("--seconds", type=_long_enough, default=2.5, help="in each round")


def _long_enough(text: str) -> float:
    if not float(text) > application.ONSET + 0.1:
        raise argparse.ArgumentTypeError(f"{text} leaves nothing after the onset")
    return float(text)


def run(stage: Stage, cases: Iterable[Case], options: argparse.Namespace) -> None:
    """Measure the cases that `options` pick, and show each as soon as it is done."""
    missed = []
    if not (picked := [case for case in cases if case.name in options.cases]):
        sys.exit("these options leave no case to run")
    for case in picked:
        peers = {}
        for name, measure in () if options.no_peers else case.peers.items():
            report.progress(f"{case.name}: {name}")
            peers[name] = [measure(stage)]
        stage.problems.clear()
        turns = []
        for number in range(options.rounds or (1 if case.is_steady else 3)):
            report.progress(f"{case.name}: round {number + 1}")
            turns.append(case.measure(stage))
        missed += [f"{case.name} ({it})" for it in _show(case, peers, turns, stage.problems)]
    conclude(missed)


def describe(values: Sequence[float | str]) -> str:
    """Words as they are, and numbers as a median with its range."""
    if not (numbers := [value for value in values if not isinstance(value, str)]):
        return "; ".join(dict.fromkeys(map(str, values)))
    if all(isinstance(number, bool) for number in numbers):
        return "yes" if all(numbers) else "not always" if any(numbers) else "no"
    if math.isinf(median(numbers)):
        return "never"
    is_whole = all(isinstance(number, int) for number in numbers) or abs(median(numbers)) >= 100
    form = ",.0f" if is_whole else ".1f" if abs(median(numbers)) >= 10 else ".2f"
    return report.spread(numbers, form) if len(set(numbers)) > 1 else f"{numbers[0]:{form}}"


def show(
    columns: Mapping[str, list[Figures]], targets: Mapping[str, Target], is_in_force: bool = True
) -> list[str]:
    """A table of each column's rounds. Returns the figures of the last that miss their targets."""
    *_, turns = columns.values()
    if unmeasured := targets.keys() - turns[0].keys():
        raise KeyError(f"there are targets for {unmeasured}, which are not measured")
    rows, missed = [], []
    for name in turns[0]:
        verdict = ""
        if target := targets.get(name):
            held = is_in_force and target.is_met([float(turn[name]) for turn in turns])
            verdict = f"{'yes' if target is ALWAYS else target}: {'held' if held else 'MISSED'}"
            missed += [] if held else [name]
        cells = (describe([turn.get(name, "") for turn in it]) for it in columns.values())
        rows.append([name, *cells, verdict])
    report.table(["Figure", *columns, "Target"], rows)
    return missed


def conclude(missed: Sequence[str]) -> None:
    report.say(f"MISSED: {'; '.join(missed)}" if missed else "Every target held.")


def _show(
    case: Case, peers: Mapping[str, list[Figures]], turns: list[Figures], problems: set[str]
) -> list[str]:
    report.say(f"### {case.name}\n\n{case.summary}\n")
    for problem in sorted(problems):
        report.say(f"Not in force, so no target counts as held: {problem}\n")
    missed = show({**peers, "traffic_control": turns}, case.targets, is_in_force=not problems)
    return ["not in force"] if problems else missed
