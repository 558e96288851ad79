"""Greedy clients: each sends its next statement as soon as it has an answer, refusal or not."""

import itertools
import select
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from typing import TypeVar

from pg_test.harness import Cluster, wait_until

from . import kernel, wire

T = TypeVar("T")

#: What a limit does to a client. Any other error is a fault of the benchmark.
_FAILURES = (wire.REFUSED, wire.CANCELLED, wire.OUT_OF_MEMORY, wire.LIMIT_EXCEEDED)


@dataclass
class Tally:
    """What a group of clients got in a stretch of time. CPU is in seconds, by the kernel."""

    seconds: float = 0
    completed: int = 0
    failed: int = 0
    #: Of the statements that ran, even if they timed out.
    admitted_cpu: float = 0
    refused_cpu: float = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def admitted_share(self, cpus: int) -> float:
        return 100 * self.admitted_cpu / (self.seconds * cpus)

    def total_share(self, cpus: int) -> float:
        return 100 * (self.admitted_cpu + self.refused_cpu) / (self.seconds * cpus)


@dataclass
class _Client:
    connection: wire.Wire
    group: str
    messages: Iterator[bytes]
    cpu: float = 0

    def send(self) -> None:
        self.connection.socket.sendall(next(self.messages))

    def take_cpu(self) -> float:
        before, self.cpu = self.cpu, kernel.cpu_seconds(self.connection.pid)
        return self.cpu - before


class Load:
    """Named groups of greedy clients, served by this thread while `run` runs."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._clients: dict[int, _Client] = {}
        self._unstarted: list[_Client] = []
        self._poll = select.epoll()
        #: How often each SQLSTATE was met.
        self.errors: Counter[str] = Counter()

    def __enter__(self) -> "Load":
        return self

    def __exit__(self, failure: object, *_details: object) -> None:
        self.close(wait=failure is None)

    def close(self, *, wait: bool = True) -> None:
        """Disconnect, and end what still runs."""
        self._poll.close()
        pids = [client.connection.pid for client in self._clients.values()]
        while self._clients:
            self._clients.popitem()[1].connection.socket.close()
        if wait:
            terminate = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = ANY(%s)"
            wait_until(lambda: not self._cluster.sql(terminate, [pids]), "the clients to leave")

    def add(self, group: str, clients: int, statements: Sequence[str], **settings: str) -> None:
        """Connect clients that, from the next `run`, go round and round these statements."""
        messages = [wire.query(statement) for statement in statements]
        connections = [wire.Wire(wire.address(self._cluster), **settings) for _ in range(clients)]
        for connection in connections:
            client = _Client(connection, group, itertools.cycle(messages))
            self._clients[connection.socket.fileno()] = client
            self._poll.register(connection.socket, select.EPOLLIN)
            self._unstarted.append(client)

    def during(self, action: Callable[[], T]) -> T:
        """Keep the clients going while something else runs."""
        with ThreadPoolExecutor(1) as background:
            pending = background.submit(action)
            while not pending.done():
                self.run(0.05)
            return pending.result()

    def run(self, seconds: float) -> dict[str, Tally]:
        tallies = {client.group: Tally() for client in self._clients.values()}
        for client in self._clients.values():
            client.take_cpu()
        start = time.monotonic()
        while self._unstarted:
            self._unstarted.pop().send()
        while (left := start + seconds - time.monotonic()) > 0:
            for descriptor, _ in self._poll.poll(left):
                client = self._clients[descriptor]
                self._answer(client, tallies[client.group])
        for client in self._clients.values():
            # An unfinished statement that has used any CPU to speak of was admitted.
            tallies[client.group].admitted_cpu += client.take_cpu()
            tallies[client.group].seconds = time.monotonic() - start
        return tallies

    def _answer(self, client: _Client, tally: Tally) -> None:
        try:
            client.connection.receive()
            tally.completed += 1
        except wire.ServerError as error:
            if error.sqlstate not in _FAILURES:
                raise
            self.errors[error.sqlstate] += 1
            tally.failed += 1
            if error.sqlstate == wire.REFUSED:
                tally.refused_cpu += client.take_cpu()
        tally.admitted_cpu += client.take_cpu()
        client.send()
