"""Clients outside the application take the CPUs."""

from collections.abc import Mapping
from types import MappingProxyType

from ..common import statements, verdict
from ..common.pooled import Pool, Route
from ..common.scenario import Culprit, Outage

REPORTS = "reports"


class Reports(Outage):
    """Greedy clients with connections of their own send one statement again and again."""

    clients: int
    statement: str
    client_settings: Mapping[str, str] = MappingProxyType({})

    def set_up(self) -> None:
        pool = Pool(REPORTS, self.clients, settings=dict(self.client_settings))
        self.reports = self.scene.other_application(pool)

    def begin(self) -> None:
        self.reports.serve(Route(REPORTS, self.statement, clients=self.clients))

    def end(self) -> None:
        self.reports.stop(REPORTS)
        self.reports.disconnect()
        self.scene.terminate(REPORTS)


class Scans(Reports):
    name = "scans"
    story = f"{statements.CLIENTS} reports scan a table"
    guard = "cpu"
    headline = verdict.P99
    culprit = Culprit(REPORTS, "max(md5(repeat(", (REPORTS,))
    clients, statement = statements.CLIENTS, statements.SCAN


class Planning(Reports):
    name = "planning"
    story = f"{statements.CLIENTS} reports are all planning"
    guard = "cpu"
    headline = verdict.P99
    culprit = Culprit(REPORTS, "pgbench_branches", (REPORTS,))
    clients, statement = statements.CLIENTS, statements.planning(10)
    client_settings = statements.EXHAUSTIVE


class Parallel(Scans):
    name = "parallel"
    story = f"{statements.PARALLEL_CLIENTS} reports scan with two workers each"
    clients = statements.PARALLEL_CLIENTS
    client_settings = statements.PARALLEL


OUTAGES = (Scans, Planning, Parallel)
