"""What became of an application's requests."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from .. import stats

#: A request is served if it is answered within so many seconds of when it was due.
DEADLINE = 0.1

SERVED = "served"
#: Answered after the deadline, or past it and not answered yet.
LATE = "late"
#: It gave up waiting for a connection, so the server never saw it.
DROPPED = "dropped"
FAILED = "failed"


class Error(NamedTuple):
    sqlstate: str
    message: str
    detail: str = ""
    hint: str = ""
    #: The statement that got it, and the seconds from sending that to the error.
    statement: str = ""
    after: float = 0


class Request(NamedTuple):
    route: str
    #: Times are on the monotonic clock, which all processes share.
    due: float
    #: When it ended, or when it was last seen unanswered.
    ended: float
    outcome: str
    error: Error | None = None
    is_completed: bool = False


class Requests(list[Request]):
    def of(self, *routes: str) -> "Requests":
        return Requests(request for request in self if request.route in routes)

    def without(self, *routes: str) -> "Requests":
        return Requests(request for request in self if request.route not in routes)

    def between(self, start: float, end: float = math.inf) -> "Requests":
        """Those that were due in this stretch of time."""
        return Requests(request for request in self if start <= request.due < end)

    def ended_between(self, start: float, end: float = math.inf) -> "Requests":
        return Requests(request for request in self if start <= request.ended < end)

    def over_time(self, start: float, end: float, step: float) -> list["Requests"]:
        """Those that were due in each step from `start` to `end`."""
        steps = [Requests() for _ in range(math.ceil((end - start) / step))]
        for request in self.between(start, end):
            steps[int((request.due - start) / step)].append(request)
        return steps

    @property
    def outcomes(self) -> Counter[str]:
        return Counter(request.outcome for request in self)

    @property
    def served_share(self) -> float:
        """From 0 to 1. It is 0 if there was no request."""
        return self.outcomes[SERVED] / max(len(self), 1)

    @property
    def completed(self) -> int:
        """How many succeeded, in time or late."""
        return sum(request.is_completed for request in self)

    @property
    def errors(self) -> list[Error]:
        return [request.error for request in self if request.error]

    @property
    def sqlstates(self) -> Counter[str]:
        return Counter(error.sqlstate for error in self.errors)

    def latency_ms(self, percentile: float) -> float:
        """From when each was due to its end, whatever the outcome."""
        latencies = [1000 * (request.ended - request.due) for request in self]
        return stats.percentile(latencies, percentile)

    def describe(self) -> str:
        """Such as `12 completed, 90 failed (53000)`."""
        parts: Iterable[tuple[int, str]] = (
            (self.outcomes[DROPPED], DROPPED),
            *((count, f"{FAILED} ({code})") for code, count in sorted(self.sqlstates.items())),
        )
        others = "".join(f", {count:,} {what}" for count, what in parts if count)
        return f"{self.completed:,} completed{others}"
