"""Keeping a statement running, without using CPU, for exactly as long as the caller wants."""

import contextlib
import itertools
from collections.abc import Iterator

from .client import Background, Connection
from .cluster import Cluster
from .waiting import wait_until

_lock_keys = itertools.count(1_000_000)


class HeldSlot:
    """A statement that, once admitted, blocks on an advisory lock until `release`.

    `template` is SQL with `{block}` in it, where the blocking function call goes.
    """

    def __init__(
        self,
        cluster: Cluster,
        comment: str = "",
        connection: Connection | None = None,
        template: str = "SELECT {block}",
    ) -> None:
        self._cluster = cluster
        self._key = next(_lock_keys)
        cluster.sql("SELECT pg_advisory_lock(%s)", [self._key])
        self._locked = True
        query = template.replace("{block}", f"pg_advisory_xact_lock_shared({self._key})")
        self.statement = Background(connection or cluster.connect(), f"{query} {comment}")
        self.pid = self.statement.pid

    def is_running(self) -> bool:
        """Whether the statement was admitted and has reached the lock."""
        query = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = %s AND NOT granted"
        return bool(self._cluster.scalar(f"SELECT EXISTS ({query})", [self._key]))

    def wait_until_running(self) -> None:
        wait_until(lambda: self.statement.done() or self.is_running(), "a slot to be taken")
        if self.statement.done():
            self.statement.result()
            raise AssertionError("the statement ended without blocking")

    def release(self) -> None:
        """Let the statement go on, and wait for its end. `statement` has the outcome."""
        if self._locked:
            self._locked = False
            self._cluster.sql("SELECT pg_advisory_unlock(%s)", [self._key])
        self.statement.join()


@contextlib.contextmanager
def hold_slot(
    cluster: Cluster,
    comment: str = "",
    connection: Connection | None = None,
    template: str = "SELECT {block}",
) -> Iterator[HeldSlot]:
    """Keep a statement that ends in `comment` running throughout a `with` block."""
    slot = HeldSlot(cluster, comment, connection, template)
    try:
        slot.wait_until_running()
        yield slot
    finally:
        slot.release()
