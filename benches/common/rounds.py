"""Command-line options, and the interleaving of peers that cancels a machine's drift."""

import argparse
import random
from collections.abc import Callable, Iterable
from typing import TypeVar

from . import report

Peer = TypeVar("Peer")
Result = TypeVar("Result")

_order = random.Random(0)


def positive_int(text: str) -> int:
    if int(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text} is not above zero")
    return int(text)


def positive_float(text: str) -> float:
    if not float(text) > 0:
        raise argparse.ArgumentTypeError(f"{text} is not above zero")
    return float(text)


def parser(
    name: str, description: str | None, *, rounds: int | None, seconds: float | None = None
) -> argparse.ArgumentParser:
    """A parser with --rounds, and with --seconds if that has a default."""
    options = argparse.ArgumentParser(
        prog=f"python -m benches {name}",
        description=description,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    turns = "turns for each peer" if rounds else "turns for each case, in place of its own number"
    options.add_argument("--rounds", type=positive_int, default=rounds, help=turns)
    if seconds is not None:
        options.add_argument(
            "--seconds", type=positive_float, default=seconds, help="measured time in each turn"
        )
    return options


def add_parts(options: argparse.ArgumentParser, *parts: str) -> None:
    options.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")


def add_cases(options: argparse.ArgumentParser, names: Iterable[str]) -> None:
    names = list(names)
    options.add_argument(
        "--cases", nargs="+", choices=names, default=names, metavar="CASE", help="cases to run"
    )


def interleave(
    peers: Iterable[Peer], rounds: int, measure: Callable[[Peer], Result], *, quiet: bool = False
) -> dict[Peer, list[Result]]:
    """Measure every peer once in each round, in a shuffled order. Results are in round order."""
    results: dict[Peer, list[Result]] = {peer: [] for peer in peers}
    for number in range(rounds):
        for peer in _order.sample(list(results), len(results)):
            if not quiet:
                report.progress(f"round {number + 1} of {rounds}: {peer}")
            results[peer].append(measure(peer))
    return results
