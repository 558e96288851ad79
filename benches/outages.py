"""The common outages. Each takes a server's settings, and says how everybody fared."""

import os
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack

import psycopg

from pg_test.harness import Background, Connection, wait_until

from .common import application, hogs, statements, wire
from .common.cases import Figures
from .common.load import Load
from .common.stage import Stage, Storm

Settings = Mapping[str, object]

CULPRIT = "reports"
PARALLEL_QUERIES = 4
READER_SECONDS = 2
BLOCKER_TIMEOUT = 1
MAX_CONNECTIONS = 100

ONSET, P99, SLOWDOWN = "worst latency in the first half second, ms", "p99, ms", "p99 to idle"
STALL, ERRORS = "longest stall, ms", "the application's errors"
SHARE, FAILED = "the culprit's CPU, %", "its statements that failed"
MIGRATED, OVERDUE = "the migration succeeds", "stall beyond the timeout, ms"
PEAK_MB, PEAK, CRASHED = "peak, MB", "peak, to the limit", "crashes"
LOGS_IN, FATE = "the application can log in", "the culprit"


def scans(stage: Stage, settings: Settings) -> Figures:
    return _cpu_storm(stage, settings, statements.CLIENTS, statements.SCAN)


def planning(stage: Stage, settings: Settings) -> Figures:
    join = statements.planning(10)
    return _cpu_storm(stage, settings, statements.CLIENTS, join, **statements.EXHAUSTIVE)


def parallel(stage: Stage, settings: Settings) -> Figures:
    return _cpu_storm(stage, settings, PARALLEL_QUERIES, statements.SCAN, **statements.PARALLEL)


def lost_index(stage: Stage, settings: Settings) -> Figures:
    idle = stage.idle_p99
    stage.start(settings)
    stage.cluster.sql(
        "CREATE TABLE IF NOT EXISTS orders AS SELECT * FROM pgbench_accounts; "
        "GRANT SELECT ON orders TO PUBLIC; CREATE INDEX by_account ON orders (aid); ANALYZE orders"
    )
    with Load(stage.cluster) as load:
        # It is the application's own query, and known to be short.
        hot = ["SELECT abalance FROM orders WHERE aid = 7"]
        load.add("culprit", statements.CLIENTS, hot, application_name=application.NAME)
        load.run(0.3)
        stage.cluster.sql("DROP INDEX by_account")
        return _storm_figures(stage.storm(load), idle, load)


def migration(stage: Stage, settings: Settings) -> Figures:
    stage.start(settings)
    reading, migrating = (stage.cluster.connect(application_name=it) for it in (CULPRIT, "deploy"))
    with reading, migrating:
        stage.application.begin(READER_SECONDS + application.ONSET)
        read = f"SELECT pg_sleep({READER_SECONDS}) FROM pgbench_accounts LIMIT 1"
        reader = Background(reading, read)
        asleep = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
        wait_until(lambda: stage.cluster.sql(asleep, [reader.pid]), "the reader to begin")
        change = Background(migrating, "ALTER TABLE pgbench_accounts ADD COLUMN note text")
        latencies = stage.application.result()
        fate = f"reader {_outcome(reader.join())}, migration {_outcome(change.join())}"
    stage.cluster.sql("ALTER TABLE pgbench_accounts DROP COLUMN IF EXISTS note")
    return {
        STALL: max(latencies.all),
        ERRORS: latencies.errors,
        MIGRATED: change.join() is None,
        FATE: f"{fate} after {change.elapsed:.1f} s",
    }


def idle_transaction(stage: Stage, settings: Settings) -> Figures:
    stage.start(settings)
    with stage.cluster.connect(application_name=CULPRIT) as idler:
        idler.execute("BEGIN; LOCK TABLE pgbench_accounts")
        start = stage.application.begin(2 * application.ONSET)
        while not stage.application.is_done() and time.monotonic() < start + BLOCKER_TIMEOUT + 2:
            time.sleep(0.01)
        error = _try(idler, "ROLLBACK")
    latencies = stage.application.result()
    return {
        STALL: max(latencies.all),
        OVERDUE: max(latencies.all) - BLOCKER_TIMEOUT * 1000,
        ERRORS: latencies.errors,
        FATE: f"closed ({error.sqlstate})" if error else "held on until we ended it",
    }


def memory(stage: Stage, settings: Settings) -> Figures:
    stage.start(settings)
    return _hogs(stage, hogs.MEMORY_HOG, hogs.private_memory)


def temporary_files(stage: Stage, settings: Settings) -> Figures:
    stage.start(settings)
    if "traffic_control.protect" in settings:
        disk = os.statvfs(stage.cluster.data_directory)
        floor = disk.f_bavail * disk.f_frsize // hogs.MEGABYTE - hogs.LIMIT_MB
        stage.configure({"traffic_control.min_free_disk": f"{floor}MB"})
    return _hogs(stage, hogs.SPILLING_SORT, hogs.temporary_files)


def connection_leak(stage: Stage, settings: Settings) -> Figures:
    stage.start({**settings, "max_connections": MAX_CONNECTIONS})
    with ExitStack() as open_connections:

        def logs_in(name: str) -> bool:
            try:
                client = wire.Wire(wire.address(stage.cluster), application_name=name)
            except wire.ServerError as error:
                if error.sqlstate != wire.TOO_MANY_CONNECTIONS:
                    raise
                return False
            open_connections.enter_context(client)
            return True

        leaked = sum(logs_in(CULPRIT) for _ in range(MAX_CONNECTIONS))
        # A refused backend holds its slot for a moment after it has said so.
        wait_until(lambda: len(stage.newcomers.pids()) <= leaked, "the refused to leave")
        return {LOGS_IN: logs_in(application.NAME), FATE: f"got {leaked} connections"}


def _cpu_storm(
    stage: Stage, settings: Settings, clients: int, statement: str, **own: str
) -> Figures:
    idle = stage.idle_p99
    stage.start(settings)
    with Load(stage.cluster) as load:
        load.add("culprit", clients, [statement], application_name=CULPRIT, **own)
        return _storm_figures(stage.storm(load), idle, load)


def _storm_figures(seen: Storm, idle: float, load: Load) -> Figures:
    return {
        ONSET: seen.latencies.worst_at_onset,
        P99: seen.latencies.p99,
        SLOWDOWN: seen.latencies.p99 / idle,
        ERRORS: seen.latencies.errors,
        SHARE: seen.share,
        FAILED: seen.others.failed,
        "and that finished": seen.others.completed,
        FATE: _fate(load.errors),
    }


def _hogs(stage: Stage, statement: str, meter: Callable[[Stage], float]) -> Figures:
    mark = stage.cluster.log_mark()
    with Load(stage.cluster) as load, hogs.sampling(lambda: meter(stage)) as samples:
        load.add("culprit", hogs.CLIENTS, [statement], application_name=CULPRIT)
        seen = stage.storm(load)
    return {
        PEAK_MB: max(samples),
        PEAK: max(samples) / hogs.LIMIT_MB,
        CRASHED: stage.cluster.log_since(mark).count("was terminated by signal"),
        ERRORS: seen.latencies.errors,
        FAILED: seen.others.failed,
        FATE: _fate(load.errors),
    }


def _fate(errors: Counter[str]) -> str:
    return f"stopped ({', '.join(sorted(errors))})" if errors else "ran on"


def _outcome(error: psycopg.Error | None) -> str:
    return f"failed ({error.sqlstate})" if error else "finished"


def _try(connection: Connection, statement: str) -> psycopg.Error | None:
    try:
        connection.execute(statement)
    except psycopg.Error as error:
        return error
    return None
