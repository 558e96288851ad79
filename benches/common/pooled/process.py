"""One process of an application: its connections, and the line of requests that wait for them."""

import contextlib
import math
import random
import select
import time
from collections import Counter, deque
from multiprocessing.connection import Connection
from typing import NamedTuple

from .connection import PooledConnection
from .requests import DEADLINE, DROPPED, FAILED, LATE, SERVED, Error, Request
from .route import Route

_RECONNECT_SECONDS = 0.25


class Arrival(NamedTuple):
    route: Route
    due: float


class Report(NamedTuple):
    """The requests that have ended since the last report, those that are overdue, and notices."""

    ended: list[Request]
    overdue: list[Request]
    notices: list[str]


class Process:
    """Its public methods are the commands that `Application` sends."""

    def __init__(self, conninfo: str, size: int, patience: float, seed: int) -> None:
        self._conninfo, self._size, self._patience = conninfo, size, patience
        self._chance = random.Random(seed)
        self._routes: dict[str, Route] = {}
        self._next_due: dict[str, float] = {}
        self._under_way: Counter[str] = Counter()
        self._line: deque[Arrival] = deque()
        self._idle: deque[PooledConnection] = deque()
        self._busy: dict[PooledConnection, Arrival] = {}
        self._reconnect_at = math.inf
        self._ended: list[Request] = []
        self._notices: list[str] = []

    def connect(self) -> str | None:
        """Fill the pool. If that fails, return why, and keep trying."""
        self._reconnect_at = math.inf
        try:
            while len(self._idle) + len(self._busy) < self._size:
                self._idle.append(PooledConnection(self._conninfo, self._notices.append))
        except ConnectionError as failure:
            self._reconnect_at = time.monotonic() + _RECONNECT_SECONDS
            return str(failure)
        return None

    def disconnect(self) -> None:
        self._reconnect_at = math.inf
        for connection in (*self._idle, *self._busy):
            connection.close()
        for arrival in self._busy.values():
            self._record(arrival, DROPPED)
        self._idle.clear()
        self._busy.clear()

    def serve(self, route: Route) -> None:
        self._routes[route.name] = route
        self._next_due[route.name] = time.monotonic() + self._gap(route)

    def enqueue(self, route: Route, count: int) -> None:
        for _ in range(count):
            self._arrive(route, time.monotonic())

    def report(self) -> Report:
        now, unanswered = time.monotonic(), (*self._busy.values(), *self._line)
        overdue = [
            Request(it.name, due, now, LATE) for it, due in unanswered if now - due > DEADLINE
        ]
        report = Report(self._ended[:], overdue, self._notices[:])
        self._ended.clear()
        self._notices.clear()
        return report

    def work_until_readable(self, pipe: Connection) -> None:
        while True:
            self._do_what_is_due(time.monotonic())
            watched: list[Connection | PooledConnection] = [pipe]
            watched += (it for it in self._busy if it.paused_until is None)
            # Unlike epoll, select does not round its timeout up to a millisecond.
            readable, _, _ = select.select(watched, [], [], self._seconds_to_spare())
            for connection in readable:
                if isinstance(connection, PooledConnection) and connection.read():
                    self._release(connection)
            if pipe in readable:
                return

    def _gap(self, route: Route) -> float:
        return self._chance.expovariate(route.rate) if route.rate else math.inf

    def _seconds_to_spare(self) -> float:
        pauses = (it.paused_until for it in self._busy if it.paused_until is not None)
        soonest = min((self._reconnect_at, *self._next_due.values(), *pauses))
        return min(max(soonest - time.monotonic(), 0), 0.1)

    def _do_what_is_due(self, now: float) -> None:
        if now >= self._reconnect_at:
            self.connect()
        for connection in list(self._busy):
            if (connection.paused_until or math.inf) <= now and connection.advance():
                self._release(connection)
        for name, route in self._routes.items():
            while self._next_due[name] <= now:
                self._arrive(route, self._next_due[name])
                self._next_due[name] += self._gap(route)
            while self._under_way[name] < route.clients:
                self._arrive(route, now)
        while self._line and now - self._line[0].due > self._patience:
            self._record(self._line.popleft(), DROPPED)
        while self._line and self._idle:
            connection, arrival = self._idle.popleft(), self._line.popleft()
            self._busy[connection] = arrival
            if connection.begin(arrival.route.steps(self._chance)):
                self._release(connection)

    def _arrive(self, route: Route, due: float) -> None:
        self._under_way[route.name] += 1
        self._line.append(Arrival(route, due))

    def _release(self, connection: PooledConnection) -> None:
        arrival = self._busy.pop(connection)
        if connection.error:
            self._record(arrival, FAILED, connection.error)
        else:
            self._record(arrival, SERVED if time.monotonic() - arrival.due <= DEADLINE else LATE)
        if connection.is_broken:
            connection.close()
            self._reconnect_at = min(self._reconnect_at, time.monotonic())
        else:
            self._idle.append(connection)

    def _record(self, arrival: Arrival, outcome: str, error: Error | None = None) -> None:
        name, is_completed = arrival.route.name, outcome in (SERVED, LATE)
        self._under_way[name] -= 1
        self._ended.append(
            Request(name, arrival.due, time.monotonic(), outcome, error, is_completed)
        )


def main(descriptor: int) -> None:
    """Obey the pipe until its far end closes."""
    pipe = Connection(descriptor)
    with contextlib.suppress(EOFError, ConnectionError):
        process = Process(*pipe.recv())
        while True:
            process.work_until_readable(pipe)
            command, *arguments = pipe.recv()
            pipe.send(getattr(process, command)(*arguments))
