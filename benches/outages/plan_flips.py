"""Plans that flip in different ways, and a restore without statistics."""

from types import MappingProxyType

from pg_test.guard_plans import flips
from pg_test.harness import wait_until

from ..common import shop
from ..common.cases import Figures, Target
from ..common.pooled import DEADLINE, Route
from ..common.scenario import Culprit, Outage

ROWS = 400_000
ROUTE = "flipped"
#: Seconds after the flip from which its own requests are judged.
ONSET = 3
OWN_SERVED = "the flipped query's own requests served, %"


class Flipped(Outage):
    """The cause stays, so only the guard can end the outage."""

    guard = "plans"
    headline = OWN_SERVED
    targets = MappingProxyType({OWN_SERVED: Target(low=95)})
    flip: flips.Flip

    @classmethod
    def route(cls) -> Route:
        sql, values = cls.flip.query.replace("%(n)s", ":n"), {"n": cls.flip.values(ROWS)}
        return Route(ROUTE, sql, rate=150, values=values, is_prepared=cls.flip.is_prepared)

    def set_up(self) -> None:
        self.flip.create(self.scene.cluster, ROWS)
        if not self.flip.has_no_statistics:
            self.routes = (*shop.ROUTES, self.route())

    def begin(self) -> None:
        cluster = self.scene.cluster
        self.flip.cause(cluster, ROWS)
        wait_until(lambda: self.flip.has_happened(cluster), "autovacuum")
        if self.flip.has_no_statistics:
            self.scene.application.serve(self.route())

    def figures(self) -> Figures:
        scene = self.scene
        own = scene.requests().of(ROUTE).between(scene.began + ONSET, scene.ended - DEADLINE)
        return {OWN_SERVED: 100 * own.served_share}


def _outage(name: str, story: str) -> type[Outage]:
    flip = flips.BY_NAME[name]
    attributes = {
        "name": f"flip-{name.replace('_', '-')}",
        "story": story,
        "flip": flip,
        "settings": flip.settings,
        "culprit": Culprit(query=f"{name}.", routes=(ROUTE,)),
    }
    return type(name, (Flipped,), attributes)


OUTAGES = (
    _outage("prepared", "A prepared statement turns to the wrong index"),
    _outage("three_tables", "A join of three tables turns to sequential scans"),
    _outage("update_from", "An `UPDATE ... FROM` turns to sequential scans"),
    _outage("nested_loop", "A hash join becomes a nested loop"),
    _outage("partitions", "Every partition turns to the wrong index"),
    _outage("subplan", "A correlated subquery turns to the wrong index"),
    _outage("in_a_function", "A query in a function turns to the wrong index"),
    _outage("jit", "An inflated estimate turns on JIT"),
    _outage("import_page", "An import and auto-analyze flip a page's query"),
    _outage("import_join", "An import and auto-analyze flip a prepared join"),
    _outage("restore", "A restored table has no statistics"),
)
