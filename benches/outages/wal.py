"""WAL fills its disk."""

import contextlib

import psycopg

from pg_test.guard_wal.small_disk import move_to_small_disk
from pg_test.harness import Background

from ..common.cases import NEVER, Figures
from ..common.pooled import Requests
from ..common.scenario import Culprit, Outage

DISK_MB, MIN_FREE_MB = 160, 80
PANICS = "panics"


class ForgottenSlot(Outage):
    name = "wal"
    story = f"A backfill runs while a forgotten slot keeps all WAL on a disk of {DISK_MB} MB"
    guard = "wal"
    culprit = Culprit("backfill", "INSERT INTO archive")
    culprit_can_complete = False
    our_settings = {"min_free_disk": f"{MIN_FREE_MB}MB"}
    targets = {PANICS: NEVER}

    def set_up(self) -> None:
        scene = self.scene
        scene.application.disconnect()
        move_to_small_disk(scene.cluster, DISK_MB)
        scene.application.connect()
        scene.sql(
            "CREATE TABLE archive (wide text); ALTER TABLE archive ALTER wide SET STORAGE PLAIN"
        )
        scene.cluster.sql("SELECT pg_create_physical_replication_slot('forgotten', true)")

    def begin(self) -> None:
        rows = f"generate_series(1, {DISK_MB * 500})"
        backfill = f"INSERT INTO archive SELECT repeat(repeat('x', 80), 100) FROM {rows}"
        self.backfill = Background(self.scene.connect("backfill"), backfill)

    def end(self) -> None:
        # A server that has panicked does not start again.
        with contextlib.suppress(psycopg.OperationalError):
            self.scene.terminate("backfill")
            self.scene.cluster.sql("SELECT pg_drop_replication_slot('forgotten')")

    def fate(self, requests: Requests) -> str:
        error = self.backfill.join()
        return f"failed with {error.sqlstate or 'a lost connection'}" if error else "finished"

    def figures(self) -> Figures:
        return {PANICS: self.scene.cluster.log_since().count("PANIC:")}


OUTAGES = (ForgottenSlot,)
