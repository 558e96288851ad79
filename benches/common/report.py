"""Results as Markdown on standard output, and progress on a terminal."""

import os
import platform
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median


def progress(message: str) -> None:
    """Show what is going on, in a line that the next output replaces."""
    if sys.stderr.isatty():
        print(f"\r\033[K{message}", end="", file=sys.stderr, flush=True)


def say(text: str = "") -> None:
    progress("")
    print(text, flush=True)


def heading(title: str, method: str) -> None:
    say(f"\n## {title}\n\n{method}\n")


def machine(postgres_major: int) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"Postgres {postgres_major} on {len(os.sched_getaffinity(0))} CPUs "
        f"({model.group(1) if model else platform.machine()})."
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is text, and the others are figures."""
    lines = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    for first, *others in lines:
        figures = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        say(f"| {first.ljust(widths[0])} | {' | '.join(figures)} |")
    say()


def spread(values: Sequence[float], form: str = ",.2f") -> str:
    """The median, with the lowest and the highest value."""
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def target(claim: str, held: bool, evidence: str) -> None:
    say(f"- {'held' if held else 'MISSED'}: {claim} ({evidence})")


def at_most(figure: float, limit: float | None) -> str:
    """A target and its verdict, for a table's cell."""
    return "" if limit is None else f"at most {limit:g}: {'held' if figure <= limit else 'MISSED'}"
