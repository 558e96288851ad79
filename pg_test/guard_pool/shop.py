"""A small application for tests. Its slow statements sleep, so they need no CPU."""

import itertools
import time
from collections.abc import Sequence
from dataclasses import replace

from benches.common.pooled import DEADLINE, Application, Pool, Requests, Route
from pg_test.harness import Cluster, Connection, Row, wait_until

QUICK, FLOOD = "quick", "flood"
#: The row for which `lookup` is slow. Ordinary traffic leaves it alone.
SLOW_ID = 0
QUICK_IDS = range(1, 101)
SLOW_SECONDS = 0.5
#: The guard needs five.
LEARNING_SECONDS = 5.5

SMALL_POOL, POOL_OF_20 = Pool(size=10), Pool(size=20)
BEHIND_PGBOUNCER = Pool("shop-{process}", size=40, processes=2, pgbouncer_size=20)

_numbers = itertools.count()


class Shop:
    """It has its own name, and a table of its own, so its query ids differ from any other's."""

    def __init__(self, cluster: Cluster, pool: Pool = SMALL_POOL, rate: float = 150) -> None:
        self.cluster, self.table = cluster, f"items{next(_numbers)}"
        self.name = f"{pool.name}-{self.table}"
        self.lookup = f"SELECT pg_sleep(delay) FROM {self.table} WHERE id = :id"
        self.update = f"UPDATE {self.table} SET sold = sold + 1 WHERE id = :id"
        self.slow_query = f"SELECT count(*), pg_sleep({SLOW_SECONDS}) FROM {self.table}"
        cluster.sql(
            f"CREATE TABLE {self.table} AS SELECT id, 0 AS sold, "
            f"(id = {SLOW_ID})::int * {SLOW_SECONDS}::float8 AS delay "
            f"FROM generate_series({SLOW_ID}, {max(QUICK_IDS)}) id; "
            f"GRANT ALL ON {self.table} TO PUBLIC"
        )
        self.application = Application(cluster, replace(pool, name=self.name))
        self.application.serve(Route(QUICK, self.lookup, rate=rate, values={"id": QUICK_IDS}))
        self._opened = time.monotonic()
        self._connections: list[Connection] = []

    def __enter__(self) -> "Shop":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.application.__exit__()
        self.cluster.sql(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity "
            "WHERE application_name = %s OR pid = ANY(%s)",
            [self.name, [it.info.backend_pid for it in self._connections if not it.closed]],
        )

    def learn(self) -> None:
        """Wait until it has had enough ordinary traffic for the guard."""
        time.sleep(max(0, self._opened + LEARNING_SECONDS - time.monotonic()))

    def connect(self, **parameters: str) -> Connection:
        """One more connection, which is of the same pool unless `parameters` say otherwise."""
        self._connections.append(
            self.cluster.connect(**{"application_name": self.name} | parameters)
        )
        return self._connections[-1]

    def lock_slow_row(self) -> Connection:
        batch = self.connect(application_name="batch")
        # As pg_dump does, so that the `locks` guard leaves it alone.
        batch.execute("SET idle_in_transaction_session_timeout = 0")
        batch.execute(f"BEGIN; SELECT FROM {self.table} WHERE id = {SLOW_ID} FOR UPDATE")
        return batch

    def flood(
        self, sql: str | Sequence[str | float] = "", rate: float = 40, **values: Sequence[object]
    ) -> None:
        """By default, slow statements that would keep twice the small pool busy."""
        self.application.serve(Route(FLOOD, sql or self.slow_query, rate=rate, values=values))

    def requests(self, *routes: str) -> Requests:
        return self.application.requests().of(*routes)

    def flooded(self) -> Requests:
        return self.requests(FLOOD)

    def row(self) -> Row:
        [row] = wait_until(lambda: self.cluster.view("pools", application_name=self.name), "a row")
        return row

    def wait_for_row(self, **expected: object) -> Row:
        try:
            found = wait_until(
                lambda: self.cluster.view("pools", application_name=self.name, **expected)
            )
        except TimeoutError:
            raise TimeoutError(f"wanted {expected}, but found {self.row()}") from None
        return found[0]

    def wait_until_shed(self, count: int = 1) -> None:
        wait_until(lambda: len(self.flooded().errors) >= count, f"{count} to be shed")
        assert set(self.flooded().sqlstates) == {"53000"}

    def wait_until_crowded_out(self, seconds: float = 0.5) -> None:
        """Wait for so long a time in which no quick request was served."""

        def is_crowded_out() -> bool:
            latest = self._latest(QUICK, seconds)
            return bool(latest) and latest.served_share == 0

        wait_until(is_crowded_out, "the quick requests to be crowded out")

    def wait_until_served(self, route: str = QUICK) -> None:
        """Wait for a second, from now on, in which nearly all of a route's requests are served."""
        earliest = time.monotonic() + 1

        def is_served() -> bool:
            return time.monotonic() > earliest and self._latest(route, 1).served_share >= 0.95

        wait_until(is_served, f"the {route} requests to be served")

    def wait_until_protected(self) -> None:
        """The flood gets refusals and still completes some, while quick requests are served."""
        self.wait_until_shed()
        since = time.monotonic()
        self.wait_until_served()
        wait_until(lambda: self.flooded().between(since).completed, "the culprit to complete some")
        assert self.requests(QUICK).errors == []

    def _latest(self, route: str, seconds: float) -> Requests:
        end = time.monotonic() - DEADLINE
        return self.requests(route).between(end - seconds, end)
