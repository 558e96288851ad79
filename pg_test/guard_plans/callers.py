"""Clients that call a flip's query, and what the guard says about it."""

import re
from collections.abc import Iterable
from random import Random
from typing import Any

from pg_test.harness import Cluster, Row, wait_until

from .flips import Flip

ROWS = 40_000
ENFORCE = {"traffic_control.protect": "all"}
#: Autovacuum would flip plans when no test expects it.
SETTINGS = {**ENFORCE, "autovacuum": False, "shared_buffers": "256MB"}
_CHOICE = re.compile(r"(\w[\w ]* (?:Scan|Join|Loop)\b.*|Gather.*|JIT)")


class Caller:
    """One connection of an application."""

    def __init__(self, cluster: Cluster, flip: Flip, rows: int = ROWS, **connect: str) -> None:
        self.cluster, self.flip, self.rows = cluster, flip, rows
        self.connection = cluster.connect(**connect)
        self._random = Random(1)

    def call(self, n: int | None = None) -> list[tuple[Any, ...]]:
        n = self._random.choice(self.flip.values(self.rows)) if n is None else n
        # psycopg would choose the parameter's type, and with it the query id, by its size.
        query = self.flip.query.replace("%(n)s", "%(n)s::int")
        cursor = self.connection.execute(query, {"n": str(n)}, prepare=self.flip.is_prepared)
        return cursor.fetchall() if cursor.description else [(cursor.rowcount,)]

    def plan(self, n: int = 7, before: str = "") -> str:
        """The scans and joins that EXPLAIN shows."""
        query = self.flip.query.replace("%(n)s", "%(n)s::int")
        lines = self.connection.execute(f"{before}EXPLAIN {query}", {"n": str(n)})
        without_costs = (line.split("  (cost=")[0] for (line,) in lines)
        return "; ".join(it for line in without_costs for it in _CHOICE.findall(line))

    def row(self) -> Row | None:
        """The query's row in the view."""
        mentions = f"{self.flip.name}."
        found = [
            it
            for it in self.cluster.view("plans")
            if re.search(rf"\b{re.escape(mentions)}", it["query"])
        ]
        assert len(found) <= 1, found
        return found[0] if found else None

    def state(self) -> str | None:
        row = self.row()
        return str(row["state"]) if row else None

    def call_until(self, state: str, n: int | None = None) -> Row:
        def reached() -> Row | None:
            self.call(n)
            row = self.row()
            return row if row and row["state"] == state else None

        return wait_until(reached, f"{self.flip.name} to be {state}")

    def call_until_logged(self, text: str, n: int | None = None) -> None:
        """`text` has `{id}` for the query id."""
        row = self.row()
        assert row
        line = text.format(id=row["query_id"])
        wait_until(lambda: (self.call(n), line in self.cluster.log_since())[1], line)

    def flip_and_restore(self) -> Row:
        self.flip.cause(self.cluster, self.rows)
        self.call_until_logged("brought back the usual plan of query {id}")
        return self.call_until("restored")


def learn(callers: Iterable[Caller]) -> None:
    """Call all the queries in turn, until the guard knows the usual plan of each."""
    unknown = list(callers)

    def is_learned() -> bool:
        for caller in unknown * 3:
            caller.call()
        unknown[:] = [it for it in unknown if not it.row()]
        return not unknown

    wait_until(is_learned, "the usual plans")


def set_up(cluster: Cluster, flips: Iterable[Flip]) -> dict[str, Caller]:
    """Create the flips, and learn their usual plans."""
    callers = {}
    for flip in flips:
        flip.create(cluster, ROWS)
        callers[flip.name] = Caller(cluster, flip)
    learn(callers.values())
    return callers
