"""One of the application's own routes turns slow, and takes all of its connections."""

from collections.abc import Sequence

from ..common import kernel, shop
from ..common.pooled import Pool, Route
from ..common.scenario import Culprit, Outage, Scene

#: 4 processes of 10 threads, each process with a name of its own, share 20 server connections.
BEHIND_PGBOUNCER = Pool("shop-{process}", size=40, processes=4, pgbouncer_size=20)

#: Its cost grows with `:work`, which the plan does not show.
SEARCH = "SELECT max(md5(repeat(aid || filler, :work))) FROM pgbench_accounts WHERE aid <= 100"
LITTLE_WORK = {"work": [1]}


def work_taking(scene: Scene, seconds: float) -> dict[str, list[int]]:
    """The values with which SEARCH takes about that much CPU on this machine."""
    work, pid = 500, scene.cluster.admin.info.backend_pid
    # The first trial also pays for cold caches. The clock would count a busy machine's other work.
    for _ in range(3):
        before = kernel.cpu_seconds(pid)
        scene.cluster.sql(SEARCH.replace(":work", str(work)))
        work = round(work * seconds / (kernel.cpu_seconds(pid) - before))
    return {"work": [work]}


class SlowRoute(Outage):
    name = "slow-route"
    story = "One route turns slow"
    guard = "pool"
    culprit = Culprit(query="max(md5(repeat(", routes=("search",))
    routes: Sequence[Route] = (*shop.ROUTES, Route("search", SEARCH, rate=40, values=LITTLE_WORK))

    def set_up(self) -> None:
        self.much_work = work_taking(self.scene, seconds=0.2)

    def begin(self) -> None:
        self.scene.application.change("search", values=self.much_work)

    def end(self) -> None:
        self.scene.application.change("search", values=LITTLE_WORK)


class SlowRouteBehindPgBouncer(SlowRoute):
    name = "slow-route-pgbouncer"
    story = "One route turns slow, behind PgBouncer"
    pool = BEHIND_PGBOUNCER


class SmallPools(SlowRoute):
    name = "small-pools"
    story = "One route turns slow, in 8 processes of 3 connections"
    pool = Pool(size=24, processes=8)


class LargeCustomer(SlowRoute):
    name = "large-customer"
    story = "One large customer uses the same query as the small ones"
    culprit = Culprit(query="max(md5(repeat(", routes=("large customer",))

    def begin(self) -> None:
        large = Route("large customer", SEARCH, rate=25, values=self.much_work)
        self.scene.application.serve(large)

    def end(self) -> None:
        self.scene.application.stop("large customer")


class OrmRequests(LargeCustomer):
    name = "orm-requests"
    story = "A flood of requests that each send six quick statements and a slow one"

    def begin(self) -> None:
        lookup = "SELECT abalance FROM pgbench_accounts WHERE aid = 7"
        request = ["BEGIN", *[lookup] * 6, SEARCH, "COMMIT"]
        self.scene.application.serve(
            Route("large customer", request, rate=40, values=self.much_work)
        )


class ManyShapes(SlowRoute):
    name = "many-shapes"
    story = "A route with 48 query shapes turns slow"
    #: As from a search form. Each has a query id of its own.
    filters = tuple(
        f"AND {column} {operator} {' '.join(['AND bid > 0'] * more)}"
        for column in ("aid", "bid", "abalance", "length(filler)")
        for operator in ("> -1", ">= 0", "<> -1", "IS NOT NULL")
        for more in range(3)
    )
    routes = (
        *shop.ROUTES,
        Route("search", f"{SEARCH} :filter", rate=40, values={**LITTLE_WORK, "filter": filters}),
    )

    def begin(self) -> None:
        self.scene.application.change("search", values={**self.much_work, "filter": self.filters})

    def end(self) -> None:
        self.scene.application.change("search", values={**LITTLE_WORK, "filter": self.filters})


class WaitingRoute(Outage):
    name = "waiting-route"
    story = "One route waits a second, as on a disk or a foreign server"
    guard = "pool"
    culprit = Culprit(query="pg_sleep(delay)", routes=("stock level",))
    routes = (*shop.ROUTES, Route("stock level", "SELECT pg_sleep(delay) FROM supplier", rate=40))

    def set_up(self) -> None:
        self.scene.sql("CREATE TABLE supplier AS SELECT 0::float8 AS delay")

    def begin(self) -> None:
        self.scene.sql("UPDATE supplier SET delay = 1")

    def end(self) -> None:
        self.scene.sql("UPDATE supplier SET delay = 0")


class LostIndex(Outage):
    name = "lost-index"
    story = "A frequent query loses its index"
    guard = "pool"
    culprit = Culprit(query="lower(email)", routes=("login",))
    users = 300_000
    routes = (
        *shop.ROUTES,
        Route(
            "login",
            "SELECT id FROM users WHERE lower(email) = 'user:id@example.com'",
            rate=100,
            values={"id": range(users)},
        ),
    )
    _CREATE_INDEX = "CREATE INDEX by_email ON users (lower(email))"

    def set_up(self) -> None:
        self.scene.sql(
            "CREATE TABLE users AS SELECT id, 'User' || id || '@example.com' AS email "
            f"FROM generate_series(1, {self.users}) id; {self._CREATE_INDEX}; ANALYZE users"
        )

    def begin(self) -> None:
        self.scene.sql("DROP INDEX by_email")

    def end(self) -> None:
        self.scene.sql(self._CREATE_INDEX)


class PlanFlip(Outage):
    name = "plan-flip"
    story = "A frequent query's plan flips"
    guard = "plans"
    culprit = Culprit(query="FROM orders WHERE customer", routes=("last order",))
    routes = (
        *shop.ROUTES,
        Route(
            "last order",
            "SELECT id FROM orders WHERE customer = :customer ORDER BY id DESC LIMIT 1",
            rate=150,
            values={"customer": range(1, 1000)},
        ),
    )

    def set_up(self) -> None:
        self.scene.sql(
            "CREATE TABLE orders AS SELECT id, id AS customer FROM generate_series(1, 600000) id; "
            "ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer); "
            "ANALYZE orders"
        )

    def begin(self) -> None:
        # With so few customers, walking the primary key seems sure to find one of theirs at once.
        self.scene.sql("ALTER TABLE orders ALTER customer SET (n_distinct = 2); ANALYZE orders")

    def end(self) -> None:
        self.scene.sql("ALTER TABLE orders ALTER customer RESET (n_distinct); ANALYZE orders")


OUTAGES = (
    SlowRoute,
    SlowRouteBehindPgBouncer,
    SmallPools,
    LargeCustomer,
    OrmRequests,
    ManyShapes,
    WaitingRoute,
    LostIndex,
    PlanFlip,
)
