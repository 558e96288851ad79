"""Backend CPU per statement, finely enough to tell servers apart by a percent."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median

from pg_test.harness import Cluster

from . import kernel, report, wire, workload
from .rounds import interleave

PIPELINE_DEPTH = 100
_BACKENDS = 2


@dataclass(frozen=True)
class Batch:
    """Statements to send in one write."""

    messages: bytes
    statements: int
    syncs: int

    @staticmethod
    def of(statements: Sequence[bytes], depth: int) -> "Batch":
        starts = range(0, len(statements), depth)
        pipelines = [b"".join(statements[at : at + depth]) + wire.SYNC for at in starts]
        return Batch(b"".join(pipelines), len(statements), len(pipelines))

    def run(self, client: wire.Wire) -> None:
        client.run(self.messages, self.syncs)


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
    trace = "{} /*traceparent='00-{:032x}-{:016x}-01'*/"
    ids = workload.account_ids(count)
    return _unprepared(trace.format(_point_select(aid), aid, aid) for aid in ids)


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
    """For each batch and server, a figure from each start of the servers.

    Where code and data land in memory shifts a server's speed by as much as we want to measure,
    and backends inherit that from the postmaster. So only a restart gives an independent sample.
    """
    figures: list[dict[str, list[float]]] = [{name: [] for name in servers} for _ in batches]
    for start in range(starts):
        report.progress(f"start {start + 1} of {starts}")
        interleave(servers, 1, lambda name: servers[name].restart(), quiet=True)
        for batch, by_server in zip(batches, figures, strict=True):
            for name, figure in _compare(servers, batch, rounds, tcp).items():
                by_server[name].append(figure)
    return figures


def _unprepared(texts: Iterable[str]) -> Batch:
    return Batch.of([wire.parse(text) + wire.execute() for text in texts], PIPELINE_DEPTH)


def _point_select(aid: object) -> str:
    return f"{workload.POINT_SELECT.format(aid)} {workload.TAGS}"


def _compare(
    servers: Mapping[str, Cluster], batch: Batch, rounds: int, tcp: bool
) -> dict[str, float]:
    with ExitStack() as stack:
        clients = {
            (name, number): stack.enter_context(connect(cluster, tcp=tcp))
            for name, cluster in servers.items()
            for number in range(_BACKENDS)
        }
        stack.enter_context(kernel.taking_turns_with([it.pid for it in clients.values()]))
        turns = interleave(clients, rounds, lambda key: _time(clients[key], batch), quiet=True)
    # Each turn is taken relative to its round, which removes changes in the machine's speed.
    levels = [median(one_round) for one_round in zip(*turns.values(), strict=True)]
    relative: dict[str, list[float]] = {name: [] for name in servers}
    for (name, _), times in turns.items():
        relative[name].append(median(t / level for t, level in zip(times, levels, strict=True)))
    return {name: median(backends) * median(levels) for name, backends in relative.items()}


def _time(client: wire.Wire, batch: Batch) -> float:
    batch.run(client)  # The other servers' turns have emptied the CPU's caches.
    before = kernel.cpu_seconds(client.pid)
    batch.run(client)
    return (kernel.cpu_seconds(client.pid) - before) * 1e6 / batch.statements
