"""How closely the limits on WAL, reads, memory and temporary files are kept."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from .common import cases, hogs, report, statements, workload
from .common.cases import ALWAYS, NEVER, Case, Figures, Target
from .common.hogs import LIMIT_MB, MEGABYTE
from .common.load import Load
from .common.stage import Stage, open_stage
from .common.statements import RULE, TAG

MANY = 4
#: A rate's burst is one second's worth, which greedy clients spend well within this.
BURST_SECONDS = 1

RATE, FAILED = "MB/s after the burst, to the limit", "statements that failed"
TOTAL = "MB from the start, to what the rate and its burst allow"
PEAK, SMALL_DONE = "peak, to the limit", "the small statement finishes"
SMALL_FAILED = "times that it failed"

_ROW = "repeat(md5('x'), 32)"
ONE_WRITE = f"INSERT INTO written SELECT {_ROW} FROM (SELECT generate_series(1, 1e8)) n {TAG}"
TINY_WRITES = [f"INSERT INTO written VALUES ({_ROW}) {TAG}"]
ONE_READ = (
    "SELECT sum((SELECT count(*) FROM pgbench_accounts WHERE abalance = n)) "
    f"FROM generate_series(1, 10000) n {TAG}"
)
TINY_READS = [f"{workload.POINT_SELECT.format(aid)} {TAG}" for aid in workload.account_ids(8000)]


def policy(**limits: object) -> dict[str, object]:
    return workload.policy({"name": "reports", "mode": "enforce", **limits}, RULE)


def wal_written(stage: Stage) -> int:
    return int(stage.cluster.scalar("SELECT pg_current_wal_insert_lsn() - '0/0'"))


def data_read(stage: Stage) -> int:
    return stage.newcomers.bytes_read()


def rate(
    stage: Stage,
    settings: Mapping[str, object],
    *,
    meter: Callable[[Stage], int],
    limit: int,
    texts: Sequence[str],
    clients: int,
) -> Figures:
    # Few buffers, so that the table is read from outside them, and by the backend itself.
    own_reads = {"io_method": "sync"} if stage.cluster.major >= 18 else {}
    stage.start({**settings, **own_reads, "shared_buffers": "2MB", "max_wal_size": "8GB"})
    stage.cluster.sql("DROP TABLE IF EXISTS written; CREATE TABLE written (payload text)")
    stage.cluster.sql("GRANT INSERT ON written TO PUBLIC")
    with Load(stage.cluster) as load:
        for number in range(clients):
            load.add("greedy", 1, texts[number::clients] or texts)
        first, start = meter(stage), time.monotonic()
        tally = load.run(BURST_SECONDS)["greedy"]
        middle, after_burst = meter(stage), time.monotonic()
        tally += load.run(stage.seconds)["greedy"]
        last, end = meter(stage), time.monotonic()
    return {
        RATE: (last - middle) / (end - after_burst) / (limit * MEGABYTE),
        TOTAL: (last - first) / (end - start + 1) / (limit * MEGABYTE),
        FAILED: tally.failed,
    }


def peak(
    stage: Stage,
    settings: Mapping[str, object],
    *,
    meter: Callable[[Stage], float],
    greedy: str,
    small: str,
) -> Figures:
    stage.start(settings)
    with Load(stage.cluster) as load, hogs.sampling(lambda: meter(stage)) as samples:
        load.add("greedy", hogs.CLIENTS, [greedy])
        load.add("small", 1, [small], work_mem="64kB")
        got = load.run(stage.seconds)
    return {
        "peak, MB": max(samples),
        PEAK: max(samples) / LIMIT_MB,
        "greedy statements stopped": got["greedy"].failed,
        SMALL_DONE: got["small"].completed > 0,
        SMALL_FAILED: got["small"].failed,
    }


def _rate_case(
    name: str, key: str, limit: int, what: str, texts: Sequence[str], clients: int = 1
) -> Case:
    meter = wal_written if key == "wal_rate" else data_read
    measure = partial(rate, meter=meter, limit=limit, texts=texts, clients=clients)
    return Case(
        name,
        f"{what}, under a `{key}` of {limit} MB/s.",
        partial(measure, settings=policy(**{key: f"{limit}MB/s"})),
        {RATE: Target(0.9, 1.1), TOTAL: Target(high=1.1), FAILED: NEVER},
        is_steady=True,
        peers={"stock": partial(measure, settings=workload.STOCK)},
    )


def _peak_case(
    name: str, meter: Callable[[Stage], float], what: str, greedy: str, small: str
) -> Case:
    measure = partial(peak, meter=meter, greedy=greedy, small=small)
    return Case(
        name,
        f"{hogs.CLIENTS} clients {what} and retry at once, under a `max_{name}` of {LIMIT_MB} MB. "
        "Another in the same budget needs 1 MB.",
        partial(measure, settings=policy(**{f"max_{name}": f"{LIMIT_MB}MB"})),
        {PEAK: Target(high=1.25, always=True), SMALL_DONE: ALWAYS, SMALL_FAILED: NEVER},
        peers={"stock": partial(measure, settings=workload.STOCK)},
    )


CASES = (
    _rate_case("wal-one", "wal_rate", 10, "One `INSERT ... SELECT`", [ONE_WRITE]),
    _rate_case("wal-many", "wal_rate", 2, f"{MANY} clients' inserts of a row", TINY_WRITES, MANY),
    _rate_case("read-one", "read_rate", 20, "One query that scans again and again", [ONE_READ]),
    _rate_case("read-many", "read_rate", 20, f"{MANY} clients' point selects", TINY_READS, MANY),
    _peak_case(
        "memory", hogs.private_memory, "fill arrays", hogs.MEMORY_HOG, statements.memory_hog(1)
    ),
    _peak_case(
        "temp", hogs.temporary_files, "sort", hogs.SPILLING_SORT, statements.spilling_sort(1)
    ),
)


def main(argv: list[str]) -> None:
    options = cases.parser("resources", __doc__, CASES).parse_args(argv)
    with open_stage(options.seconds) as stage:
        report.heading(
            "More resources",
            f"The server restarts before each round of {options.seconds:g} s. WAL is by the "
            "server's insert position, and reads, private memory and files by the kernel, the last "
            f"two every {hogs.SAMPLE_INTERVAL * 1000:g} ms. " + report.machine(stage.cluster.major),
        )
        cases.run(stage, CASES, options)
