"""The traffic that matters: point selects on a fixed schedule, whatever the server does."""

import contextlib
import multiprocessing
import os
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection

from pg_test.harness import Cluster

from . import stats, wire, workload

NAME = "shop"
RATE = 500
#: The first seconds of an outage, which are reported apart.
ONSET = 0.5

_LEAD = 0.01
_PATIENCE = 60


@dataclass(frozen=True)
class Latencies:
    """Milliseconds from when each select was due to its answer, so that a stall counts in full."""

    all: list[float]
    errors: int

    @property
    def worst_at_onset(self) -> float:
        return max(self.all[: int(ONSET * RATE)])

    @property
    def p99(self) -> float:
        return stats.percentile(self.all[int(ONSET * RATE) :], 99)


class Application:
    """A client in a process of its own. Make it first, or it inherits others' connections."""

    def __init__(self) -> None:
        self._pipe, far_end = multiprocessing.Pipe()
        fork = multiprocessing.get_context("fork")
        self._process = fork.Process(target=_serve, args=(far_end, self._pipe), daemon=True)
        self._process.start()
        far_end.close()

    def __enter__(self) -> "Application":
        return self

    def __exit__(self, *_exception: object) -> None:
        self._process.kill()
        self._process.join()

    def connect(self, cluster: Cluster) -> None:
        self._pipe.send(wire.address(cluster))
        self._pipe.recv()

    def begin(self, seconds: float) -> float:
        """Return when the first select is due, with that time on the monotonic clock."""
        start = time.monotonic() + _LEAD
        self._pipe.send((start, seconds))
        time.sleep(max(0, start - time.monotonic()))
        return start

    def is_done(self) -> bool:
        return self._pipe.poll()

    def result(self) -> Latencies:
        if not self._pipe.poll(_PATIENCE):
            raise TimeoutError(f"the application is still stalled after {_PATIENCE} s")
        return Latencies(*self._pipe.recv())


def _serve(pipe: Connection, parents_end: Connection) -> None:
    # The kernel shares the CPUs among sessions. In the load's, this would measure its own starving.
    os.setsid()
    parents_end.close()
    selects = [wire.query(workload.POINT_SELECT.format(it)) for it in workload.account_ids(5000)]
    with contextlib.suppress(EOFError, ConnectionError):
        request = pipe.recv()
        while True:
            with wire.Wire(request, application_name=NAME) as client:
                client.run(selects[0])
                pipe.send(None)
                while not isinstance(request := pipe.recv(), str):
                    pipe.send(_keep_schedule(client, selects, *request))


def _keep_schedule(
    client: wire.Wire, selects: list[bytes], start: float, seconds: float
) -> tuple[list[float], int]:
    latencies, errors = [], 0
    for number in range(int(seconds * RATE)):
        due = start + number / RATE
        time.sleep(max(0, due - time.monotonic()))
        try:
            client.run(selects[number % len(selects)])
        except wire.ServerError:
            errors += 1
        latencies.append((time.monotonic() - due) * 1000)
    return latencies, errors
