"""A lock on the application's main table keeps every route waiting."""

from itertools import pairwise

import psycopg

from pg_test.harness import Background, wait_until

from ..common.cases import ALWAYS, Figures, Target
from ..common.pooled import Requests
from ..common.scenario import Culprit, Outage, Scene

STALL, MIGRATED = "longest stall, ms", "the migration succeeds"
BLOCKER_TIMEOUT = 1


def _longest_stall(scene: Scene) -> float:
    """The longest time in which no request completed. Latency would hide it, as requests leave."""
    ends = sorted(
        it.ended for it in scene.requests().ended_between(scene.began - 1) if it.is_completed
    )
    return 1000 * max(later - end for end, later in pairwise([*ends, scene.finished]))


class Migration(Outage):
    name = "migration"
    story = "`ALTER TABLE` waits behind a long reader"
    guard = "locks"
    headline = STALL
    culprit = Culprit("deploy", "ALTER TABLE")
    targets = {STALL: Target(high=300, always=True), MIGRATED: ALWAYS}

    def set_up(self) -> None:
        self.reader, self.deploy = self.scene.connect("reports"), self.scene.connect("deploy")
        # A report is exempt from the timeouts, or it could never finish.
        self.reader.execute("SET statement_timeout = 0")

    def begin(self) -> None:
        reading = Background(self.reader, "SELECT pg_sleep(3600) FROM pgbench_accounts LIMIT 1")
        asleep = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
        wait_until(lambda: self.scene.cluster.sql(asleep, [reading.pid]), "the reader to begin")
        self.change = Background(self.deploy, "ALTER TABLE pgbench_accounts ADD COLUMN note text")

    def end(self) -> None:
        self.scene.terminate("reports")

    def fate(self, requests: Requests) -> str:
        error = self.change.join()
        return f"failed ({error.sqlstate})" if error else "succeeded after the reader"

    def figures(self) -> Figures:
        return {STALL: _longest_stall(self.scene), MIGRATED: self.change.join() is None}


class IdleTransaction(Outage):
    name = "idle-transaction"
    story = f"An idle transaction holds a lock, with a `blocker_timeout` of {BLOCKER_TIMEOUT} s"
    guard = "locks"
    headline = STALL
    culprit = Culprit("console", "LOCK TABLE")
    our_settings = {"blocker_timeout": f"{BLOCKER_TIMEOUT}s"}
    targets = {STALL: Target(high=1000 * (BLOCKER_TIMEOUT + 1), always=True)}

    def set_up(self) -> None:
        self.idler = self.scene.connect("console")

    def begin(self) -> None:
        self.idler.execute("BEGIN; LOCK TABLE pgbench_accounts")

    def end(self) -> None:
        try:
            self.idler.execute("ROLLBACK")
            self.ending = "held on"
        except psycopg.Error as error:
            self.ending = f"closed ({error.sqlstate})"

    def fate(self, requests: Requests) -> str:
        return self.ending

    def figures(self) -> Figures:
        return {STALL: _longest_stall(self.scene)}


OUTAGES = (Migration, IdleTransaction)
