"""Backend CPU per statement, finely enough to tell servers apart by a percent."""

import itertools
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from statistics import fmean, median

from pg_test.harness import Cluster

from . import kernel, report, wire, workload
from .rounds import Peer, interleave

PIPELINE_DEPTH = 100
QUIET_RATE = 5
_BACKENDS = 2
_QUIET_BACKENDS = 12
_QUIET_ROUNDS = 5
#: A prepared statement gets its lasting plan at its sixth run.
_WARM_UP = 8
#: In a batch's messages, this stands for a number that is new each time they are sent.
_SERIAL = "#serial#"
_serials = itertools.count()


@dataclass(frozen=True)
class Batch:
    """Statements to send in one write."""

    messages: bytes
    statements: int
    syncs: int
    #: Seconds from one sending to the next. With 0, the connection is never idle for long.
    gap: float = 0

    @staticmethod
    def of(statements: Sequence[bytes], depth: int) -> "Batch":
        starts = range(0, len(statements), depth)
        pipelines = [b"".join(statements[at : at + depth]) + wire.SYNC for at in starts]
        return Batch(b"".join(pipelines), len(statements), len(pipelines))

    def run(self, client: wire.Wire) -> None:
        client.run(self.messages.replace(_SERIAL.encode(), b"%08x" % next(_serials)), self.syncs)


def prepared_selects(count: int = 500, depth: int = PIPELINE_DEPTH) -> Batch:
    return Batch.of([wire.execute("point", [aid]) for aid in workload.account_ids(count)], depth)


def prepared_updates(count: int = 200) -> Batch:
    statements = [wire.execute("update", [aid]) for aid in workload.account_ids(count)]
    return Batch.of(statements, PIPELINE_DEPTH)


def literal_selects(count: int = 200) -> Batch:
    """Each text is new, and has the comment of the one before."""
    return _unprepared(_point_select(aid) for aid in workload.account_ids(count))


def traced_selects(count: int = 200) -> Batch:
    """Each has a trace id of its own, so nothing that is remembered about a text helps."""
    trace = "{} /*traceparent='00-{}{:024x}-{:016x}-01'*/"
    ids = workload.account_ids(count)
    return _unprepared(trace.format(_point_select(aid), _SERIAL, aid, aid) for aid in ids)


def quiet(batch: Batch) -> Batch:
    return replace(batch, gap=1 / QUIET_RATE)


def connect(cluster: Cluster, *, tcp: bool = False) -> wire.Wire:
    """A connection on which the prepared statements can run."""
    client = wire.Wire(wire.address(cluster, tcp=tcp))
    update = f"UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = $1 {workload.TAGS}"
    client.run(wire.parse(_point_select("$1"), "point") + wire.parse(update, "update") + wire.SYNC)
    return client


def microseconds(
    servers: Mapping[str, Cluster],
    batches: Sequence[Batch],
    *,
    starts: int,
    rounds: int,
    tcp: bool = False,
) -> list[dict[str, list[float]]]:
    """For each batch and server, a figure from each start of the servers."""
    figures: list[dict[str, list[float]]] = [{name: [] for name in servers} for _ in batches]
    for _ in each_start(servers, starts):
        for batch, by_server in zip(batches, figures, strict=True):
            for name, figure in compare(servers, batch, rounds, tcp=tcp).items():
                by_server[name].append(figure)
    return figures


def each_start(servers: Mapping[str, Cluster], starts: int) -> Iterator[None]:
    """Restart the servers before each turn of a loop.

    Where code and data land in memory shifts a server's speed by as much as we want to measure,
    and backends inherit that from the postmaster. So only a restart gives an independent sample.
    """
    for start in range(starts):
        report.progress(f"start {start + 1} of {starts}")
        interleave(servers, 1, lambda name: servers[name].restart(), quiet=True)
        yield


def compare(
    servers: Mapping[str, Cluster], batch: Batch, rounds: int, *, tcp: bool = False
) -> dict[str, float]:
    """Microseconds for a statement on each server."""
    with ExitStack() as stack:
        clients = {
            (name, number): stack.enter_context(connect(servers[name], tcp=tcp))
            for number in range(_QUIET_BACKENDS if batch.gap else _BACKENDS)
            for name in servers
        }
        stack.enter_context(kernel.taking_turns_with([it.pid for it in clients.values()]))
        if batch.gap:
            turns = _quiet_turns(clients, batch)
        else:
            turns = interleave(clients, rounds, lambda it: _warm(clients[it], batch), quiet=True)
    # Each turn is taken relative to its round, which removes changes in the machine's speed.
    levels = [median(one_round) for one_round in zip(*turns.values(), strict=True)]
    # A turn of one statement would hide from a median what only some statements pay.
    average = fmean if batch.gap else median
    relative: dict[str, list[float]] = {name: [] for name in servers}
    for (name, _), times in turns.items():
        relative[name].append(average([t / level for t, level in zip(times, levels, strict=True)]))
    return {name: median(backends) * median(levels) for name, backends in relative.items()}


def _unprepared(texts: Iterable[str]) -> Batch:
    return Batch.of([wire.parse(text) + wire.execute() for text in texts], PIPELINE_DEPTH)


def _point_select(aid: object) -> str:
    return f"{workload.POINT_SELECT.format(aid)} {workload.TAGS}"


def _quiet_turns(clients: Mapping[Peer, wire.Wire], batch: Batch) -> dict[Peer, list[float]]:
    for client in clients.values():
        for _ in range(_WARM_UP):
            batch.run(client)
    turns: dict[Peer, list[float]] = {peer: [] for peer in clients}
    start = time.monotonic()
    for number in range(1, _QUIET_ROUNDS + 1):
        time.sleep(max(0, start + number * batch.gap - time.monotonic()))
        one_round = interleave(clients, 1, lambda it: _time(clients[it], batch), quiet=True)
        for peer, times in one_round.items():
            turns[peer] += times
    return turns


def _warm(client: wire.Wire, batch: Batch) -> float:
    batch.run(client)  # The other servers' turns have emptied the CPU's caches.
    return _time(client, batch)


def _time(client: wire.Wire, batch: Batch) -> float:
    before = kernel.cpu_seconds(client.pid)
    batch.run(client)
    return (kernel.cpu_seconds(client.pid) - before) * 1e6 / batch.statements
