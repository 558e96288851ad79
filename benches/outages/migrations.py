"""DDL that cannot step aside keeps the application's requests waiting."""

from dataclasses import replace

from pg_test.harness import Background, Cluster, wait_until

from ..common import shop
from ..common.cases import Figures, Target
from ..common.pooled import Application, Pool, Requests
from ..common.scenario import STAFF, Culprit, Outage
from ..common.verdict import INCIDENTS

WAIT = "slowest request, ms"
TIMEOUT = 1
SETTING = f"with a `migration_timeout` of {TIMEOUT} s"
ADD = "ALTER TABLE {} ADD COLUMN note text"
#: It stands in for a large table, so that the DDL outlasts the outage on any machine.
SLOW = """CREATE FUNCTION slow(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN PERFORM pg_sleep(0.01); RETURN n; END'"""


def _start_report(cluster: Cluster, table: str) -> Background:
    reader = cluster.connect(STAFF, application_name="reports")
    # A report is exempt from the timeouts, or it could never finish.
    reader.execute("SET statement_timeout = 0")
    report = Background(reader, f"SELECT pg_sleep(3600), (SELECT 1 FROM {table} LIMIT 1)")
    asleep = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = 'PgSleep'"
    wait_until(lambda: cluster.sql(asleep, [report.pid]), "the report to begin")
    return report


class _BlockingDdl(Outage):
    guard = "migrations"
    headline = WAIT
    our_settings = {"migration_timeout": f"{TIMEOUT}s"}
    targets = {WAIT: Target(high=1000 * TIMEOUT + 500, always=True)}
    ddl: str
    #: The culprit's statement.
    statement: Background

    def set_up(self) -> None:
        self.scene.sql(SLOW)
        self.deploy = self.scene.connect("deploy")

    def begin(self) -> None:
        self.statement = Background(self.deploy, self.ddl)

    def end(self) -> None:
        self.error = self.statement.join() if self.statement.done() else None
        self.statement.connection.cancel()
        self.statement.join()

    def fate(self, requests: Requests) -> str:
        return f"failed ({self.error.sqlstate})" if self.error else "held on"

    def figures(self) -> Figures:
        requests = self.scene.requests().ended_between(self.scene.began)
        return {WAIT: 1000 * max(it.ended - it.due for it in requests)}


class TwoTables(_BlockingDdl):
    name = "two-table-migration"
    story = f"One transaction alters two tables, and waits behind a report on the second, {SETTING}"
    culprit = Culprit("deploy", "ALTER TABLE")
    ddl = f"{ADD.format('pgbench_accounts')}; {ADD.format('pgbench_branches')}"

    def begin(self) -> None:
        _start_report(self.scene.cluster, "pgbench_branches")
        super().begin()

    def end(self) -> None:
        super().end()
        self.scene.terminate("reports")


class IndexBuild(_BlockingDdl):
    name = "index-build"
    story = f"A plain `CREATE INDEX` blocks writes, which fill the pool, {SETTING}"
    culprit = Culprit("deploy", "CREATE INDEX")
    ddl = "CREATE INDEX ON pgbench_accounts (slow(aid))"


class Rewrite(_BlockingDdl):
    name = "table-rewrite"
    story = f"`ALTER TABLE` rewrites the main table, {SETTING}"
    culprit = Culprit("deploy", "ALTER TABLE")
    ddl = "ALTER TABLE pgbench_accounts ALTER bid TYPE bigint USING slow(bid)"


class Replayed(_BlockingDdl):
    name = "replayed-migration"
    story = f"On a standby, a replayed `ALTER TABLE` waits behind a report, {SETTING}"
    culprit = Culprit("reports", "pg_sleep")

    def set_up(self) -> None:
        super().set_up()
        # Without feedback, replay can stall on the report's snapshot before it comes to the DDL.
        self.standby = self.scene.cluster.standby(settings={"hot_standby_feedback": True})
        reader = self.scene.resources.enter_context(Application(self.standby, Pool()))
        self.scene.others.append(reader)
        reader.serve(*(replace(it, name=f"standby {it.name}") for it in shop.ROUTES[:2]))

    def begin(self) -> None:
        self.statement = _start_report(self.standby, "pgbench_accounts")
        Background(self.deploy, ADD.format("pgbench_accounts"))
        waits = "SELECT 1 FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND NOT granted"
        wait_until(lambda: self.standby.sql(waits), "replay to wait for the report")

    def figures(self) -> Figures:
        """The incident is the standby's."""
        incidents = self.standby.view("incidents") if self.scene.has_extension else []
        blames = (
            f"{it['kind']}: {'the culprit' if self.culprit.is_named_by(it) else 'ANOTHER'}"
            for it in incidents
        )
        return {**super().figures(), INCIDENTS: ", ".join(blames) or "none"}


OUTAGES = (TwoTables, IndexBuild, Rewrite, Replayed)
