"""Clients outside the application take the memory, the disk or the connection slots."""

import os
from contextlib import ExitStack

from pg_test.harness import wait_until

from ..common import hogs, kernel, wire
from ..common.cases import ALWAYS, NEVER, Figures, Target
from ..common.pooled import Requests
from ..common.scenario import STAFF, Culprit, Outage
from .cpu import REPORTS, Reports

PEAK_MB, PEAK, CRASHED = "peak, MB", "peak, to the limit", "crashes"
LOGS_IN = "the application can log in"
MAX_CONNECTIONS = 100


class Hogs(Reports):
    clients = hogs.CLIENTS
    culprit_can_complete = False
    headline = PEAK
    targets = {PEAK: Target(high=1.25, always=True), CRASHED: NEVER}

    def megabytes(self) -> float:
        raise NotImplementedError

    def set_up(self) -> None:
        self.cluster = self.scene.cluster
        self.newcomers = kernel.Newcomers(self.cluster.pid)
        super().set_up()

    def begin(self) -> None:
        self.sampling = self.scene.resources.enter_context(ExitStack())
        self.samples = self.sampling.enter_context(hogs.sampling(self.megabytes))
        super().begin()

    def end(self) -> None:
        super().end()
        self.sampling.close()

    def figures(self) -> Figures:
        return {
            PEAK_MB: max(self.samples),
            PEAK: max(self.samples) / hogs.LIMIT_MB,
            CRASHED: self.cluster.log_since().count("was terminated by signal"),
        }


class Memory(Hogs):
    name = "memory"
    story = f"{hogs.CLIENTS} reports fill arrays, with a `memory_limit` of {hogs.LIMIT_MB} MB"
    guard = "memory"
    culprit = Culprit(REPORTS, "array_agg(wide)", (REPORTS,))
    statement = hogs.MEMORY_HOG
    our_settings = {"memory_limit": f"{hogs.LIMIT_MB}MB"}

    def megabytes(self) -> float:
        return hogs.private_memory(self)


class TemporaryFiles(Hogs):
    name = "temp"
    story = f"{hogs.CLIENTS} reports sort, with {hogs.LIMIT_MB} MB of room above `min_free_disk`"
    guard = "disk"
    culprit = Culprit(REPORTS, "ORDER BY wide", (REPORTS,))
    statement = hogs.SPILLING_SORT

    def megabytes(self) -> float:
        return hogs.temporary_files(self)

    def begin(self) -> None:
        if self.scene.has_extension:
            disk = os.statvfs(self.cluster.data_directory)
            floor = disk.f_bavail * disk.f_frsize // hogs.MEGABYTE - hogs.LIMIT_MB
            self.cluster.configure({"traffic_control.min_free_disk": f"{floor}MB"})
        super().begin()


class ConnectionLeak(Outage):
    name = "connections"
    story = "A client leaks connections while the application restarts"
    guard = "connections"
    culprit = Culprit("leak")
    settings = {"max_connections": MAX_CONNECTIONS}
    targets = {LOGS_IN: ALWAYS}

    def begin(self) -> None:
        application = self.scene.application
        self.leak = self.scene.resources.enter_context(ExitStack())
        application.disconnect()
        self.scene.terminate(self.pool.name)
        newcomers = kernel.Newcomers(self.scene.cluster.pid)
        self.leaked = sum(self._leak_one() for _ in range(MAX_CONNECTIONS))
        # A refused backend holds its slot for a moment after it has said so.
        wait_until(lambda: len(newcomers.pids()) <= self.leaked, "the refused to leave")
        application.connect()

    def end(self) -> None:
        logged_in = "SELECT 1 FROM pg_stat_activity WHERE application_name = %s"
        self.logs_in = bool(self.scene.cluster.sql(logged_in, [self.pool.name]))
        self.leak.close()

    def fate(self, requests: Requests) -> str:
        return f"got {self.leaked} of {MAX_CONNECTIONS} connections"

    def figures(self) -> Figures:
        return {LOGS_IN: self.logs_in}

    def _leak_one(self) -> bool:
        try:
            address = wire.address(self.scene.cluster)
            self.leak.enter_context(wire.Wire(address, user=STAFF, application_name="leak"))
        except wire.ServerError as error:
            if error.sqlstate != wire.TOO_MANY_CONNECTIONS:
                raise
            return False
        return True


OUTAGES = (Memory, TemporaryFiles, ConnectionLeak)
