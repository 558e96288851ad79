"""The few statistics that the standard library lacks."""

import math
import random
from collections.abc import Sequence
from statistics import median


def percentile(values: Sequence[float], percent: float) -> float:
    """By nearest rank, so that the result is a value that was seen."""
    return sorted(values)[max(math.ceil(len(values) * percent / 100) - 1, 0)]


def differences(values: Sequence[float], peers: Sequence[float]) -> list[float]:
    return [value - peer for value, peer in zip(values, peers, strict=True)]


def ratios(values: Sequence[float], peers: Sequence[float]) -> list[float]:
    return [value / peer for value, peer in zip(values, peers, strict=True)]


def median_interval(values: Sequence[float]) -> tuple[float, float]:
    """A 95% confidence interval for the median, by resampling."""
    draw = random.Random(0).choices
    medians = [median(draw(values, k=len(values))) for _ in range(2000)]
    return percentile(medians, 2.5), percentile(medians, 97.5)


def ratio_interval(values: Sequence[float], peers: Sequence[float]) -> tuple[float, float]:
    """The same for the ratio of two medians. It has no bounds if the peers' may be zero."""
    draw, pairs = random.Random(0).choices, list(zip(values, peers, strict=True))
    quotients = []
    for _ in range(2000):
        ours, theirs = map(median, zip(*draw(pairs, k=len(pairs)), strict=True))
        quotients.append(ours / theirs if theirs > 0 else math.copysign(math.inf, ours))
    return percentile(quotients, 2.5), percentile(quotients, 97.5)


def with_interval(values: Sequence[float], form: str) -> str:
    low, high = median_interval(values)
    return f"{median(values):{form}} ({low:{form}} to {high:{form}})"
