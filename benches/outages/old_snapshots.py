"""An old snapshot keeps a job queue's dead rows, and the queue's workers then fill the pool."""

import time

import psycopg

from pg_test.harness import Background

from ..common import shop
from ..common.pooled import Requests, Route
from ..common.scenario import Culprit, Outage

SNAPSHOT_TIMEOUT = 1
SNAPSHOT = "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM pgbench_branches"
ADD = "INSERT INTO jobs (payload) VALUES ('send the receipt')"
TAKE = (
    "DELETE FROM jobs WHERE id = (SELECT id FROM jobs ORDER BY id FOR UPDATE SKIP LOCKED LIMIT 1)"
)
#: The jobs of 40 s, so that the outage need not wait for them.
EARLIER_JOBS = 60_000


class IdleSnapshot(Outage):
    name = "idle-snapshot"
    story = (
        "An idle transaction keeps the dead rows of a job queue, "
        f"timed from a `snapshot_timeout` of {SNAPSHOT_TIMEOUT} s"
    )
    guard = "snapshots"
    culprit = Culprit("reports")
    our_settings = {"snapshot_timeout": f"{SNAPSHOT_TIMEOUT}s"}
    routes = (*shop.ROUTES, Route("job", [ADD, TAKE], rate=1500, is_prepared=True))
    holders = 1

    def set_up(self) -> None:
        self.scene.sql("CREATE TABLE jobs (id bigserial PRIMARY KEY, payload text)")
        self.reports = [self.scene.connect("reports") for _ in range(self.holders)]
        self.endings: list[str | None] = []

    def begin(self) -> None:
        for number in range(self.holders):
            self.hold(number)
            self.scene.sql(
                "WITH added AS (INSERT INTO jobs (id) SELECT nextval('jobs_id_seq') - 1e9 "
                f"FROM generate_series(1, {EARLIER_JOBS // self.holders})) SELECT; "
                "DELETE FROM jobs WHERE id < 0; SELECT pg_stat_force_next_flush()"
            )
        # No guard may act before the timeout, so in every arm the outage is timed from there.
        time.sleep(SNAPSHOT_TIMEOUT)

    def hold(self, number: int) -> None:
        self.reports[number].execute(SNAPSHOT)

    def end(self) -> None:
        try:
            self.reports[0].execute("ROLLBACK")
            self.endings = [None]
        except psycopg.Error as error:
            self.endings = [error.sqlstate]

    def fate(self, requests: Requests) -> str:
        return ", ".join(f"ended ({code})" if code else "held on" for code in self.endings)


class LongReport(IdleSnapshot):
    name = "long-report"
    story = (
        "A long report keeps the dead rows of a job queue, "
        f"timed from a `snapshot_timeout` of {SNAPSHOT_TIMEOUT} s"
    )
    culprit = Culprit("reports", "pg_sleep")

    def set_up(self) -> None:
        super().set_up()
        self.running: list[Background] = []
        for report in self.reports:
            # A report is exempt from the timeouts, or it could never finish.
            report.execute("SET statement_timeout = 0")

    def hold(self, number: int) -> None:
        super().hold(number)
        self.running.append(Background(self.reports[number], "SELECT pg_sleep(3600)"))

    def end(self) -> None:
        self.endings = [it.error().sqlstate if it.done() else None for it in self.running]
        self.scene.terminate("reports")


class OverlappingReports(LongReport):
    name = "overlapping-reports"
    story = (
        "Three overlapping reports keep the dead rows of a job queue, "
        f"timed from a `snapshot_timeout` of {SNAPSHOT_TIMEOUT} s"
    )
    holders = 3


OUTAGES = (IdleSnapshot, LongReport, OverlappingReports)
