"""The application's requests pile up on one row or one advisory lock."""

from collections.abc import Sequence

from pg_test.harness import Background

from ..common import shop
from ..common.pooled import Route
from ..common.scenario import Culprit, Outage
from .slow_routes import BEHIND_PGBOUNCER

_SPECIAL = {"account": [shop.SPECIAL_ACCOUNT]}
#: Seconds that the application works while it holds the lock, so 50 requests a second can pass.
_WORK = 0.02
_CALM, _RUSH = 5, 100


class LockedRow(Outage):
    name = "locked-row"
    story = "Requests pile up on a row that a batch has locked"
    guard = "pool"
    # The checkout sends the same query for other rows, and is healthy.
    culprit = Culprit(query="UPDATE pgbench_accounts", routes=("top up",))
    culprit_can_complete = False
    routes = (*shop.ROUTES, Route("top up", shop.CHARGE, rate=40, values=_SPECIAL))

    def set_up(self) -> None:
        self.batch = self.scene.connect("batch")
        # A batch is exempt from the timeouts, or it could never finish.
        self.batch.execute("SET statement_timeout = 0")

    def begin(self) -> None:
        lock = shop.CHARGE.replace(":account", str(shop.SPECIAL_ACCOUNT))
        Background(self.batch, f"{lock}; SELECT pg_sleep(3600)")

    def end(self) -> None:
        self.scene.terminate("batch")


class LockedRowBehindPgBouncer(LockedRow):
    name = "locked-row-pgbouncer"
    story = "Requests pile up on a locked row, behind PgBouncer"
    pool = BEHIND_PGBOUNCER


class HotRow(Outage):
    name = "hot-row"
    story = "A hot row gets twice the updates that it can take"
    guard = "pool"
    culprit = Culprit(query="UPDATE pgbench_accounts", routes=("sale",))
    routes: Sequence[Route] = (
        *shop.ROUTES,
        Route("sale", ["BEGIN", shop.CHARGE, _WORK, "COMMIT"], rate=_CALM, values=_SPECIAL),
    )

    def begin(self) -> None:
        self.scene.application.change("sale", rate=_RUSH)

    def end(self) -> None:
        self.scene.application.change("sale", rate=_CALM)


class HotRowBehindPgBouncer(HotRow):
    name = "hot-row-pgbouncer"
    story = "A hot row, behind PgBouncer"
    pool = BEHIND_PGBOUNCER


class AdvisoryLock(HotRow):
    name = "advisory-lock"
    story = "Requests pile up on an advisory lock"
    culprit = Culprit(query="pg_advisory_xact_lock", routes=("sale",))
    routes = (
        *shop.ROUTES,
        Route("sale", ["BEGIN", "SELECT pg_advisory_xact_lock(1)", _WORK, "COMMIT"], rate=_CALM),
    )


OUTAGES = (LockedRow, LockedRowBehindPgBouncer, HotRow, HotRowBehindPgBouncer, AdvisoryLock)
