"""One tenant floods an application whose server has the manual's per-tenant recipe."""

import json
from dataclasses import replace

from pg_test.docs.examples import blocks

from ..common import shop
from ..common.pooled import Route
from ..common.scenario import Culprit, Outage
from .slow_routes import BEHIND_PGBOUNCER, SEARCH, work_taking

FLOODER = "0"
_OTHERS = range(1, 50)


def _for_tenants(route: Route) -> Route:
    steps = [route.sql] if isinstance(route.sql, str) else route.sql
    tagged = [f"{it} /*tenant=':tenant'*/" if isinstance(it, str) else it for it in steps]
    return replace(route, sql=tagged, values={**route.values, "tenant": _OTHERS})


def _recipe() -> dict[str, object]:
    [policy] = (
        block.text
        for block in blocks("docs/recipes.md")
        if (block.section, block.language) == ("Per-tenant fairness", "json")
    )
    return dict(json.loads(policy))


class TenantFlood(Outage):
    name = "tenant-flood"
    story = "One tenant floods, under the per-tenant recipe"
    guard = "pool"
    culprit = Culprit(query="max(md5(repeat(", routes=("flood",), tags={"tenant": FLOODER})
    routes = tuple(map(_for_tenants, shop.ROUTES))
    our_settings = _recipe()

    def set_up(self) -> None:
        self.work = work_taking(self.scene, seconds=0.05)

    def begin(self) -> None:
        flood = Route("flood", f"{SEARCH} /*tenant='{FLOODER}'*/", rate=100, values=self.work)
        self.scene.application.serve(flood)

    def end(self) -> None:
        self.scene.application.stop("flood")


class TenantFloodBehindPgBouncer(TenantFlood):
    name = "tenant-flood-pgbouncer"
    story = "One tenant floods, behind PgBouncer"
    pool = BEHIND_PGBOUNCER


class QueuedTenantFlood(TenantFlood):
    name = "tenant-flood-queued"
    story = "One tenant floods, and its budget's queue can take the whole pool"
    our_settings = {
        "budgets": [{"name": "tenant", "mode": "enforce", "max_concurrency": 3, "max_wait": "1s"}],
        "rules": [{"budget": "tenant", "each": "tags.tenant"}],
    }


OUTAGES = (TenantFlood, TenantFloodBehindPgBouncer, QueuedTenantFlood)
