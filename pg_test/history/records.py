"""Reading what a server has recorded."""

from datetime import datetime
from pathlib import Path

from pg_test.harness import Cluster, wait_until
from pg_test.harness.client import Row

RECORDER = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'traffic_control recorder'"


def now(cluster: Cluster) -> datetime:
    moment: datetime = cluster.scalar("SELECT clock_timestamp()")
    return moment


def directory(cluster: Cluster) -> Path:
    return cluster.data_directory / "traffic_control"


def history(cluster: Cluster, by: str, since: datetime | None = None) -> dict[str, Row]:
    found = cluster.sql("SELECT * FROM traffic_control.history(%s, by => %s)", [since, by])
    return {row["value"]: row for row in found}


def recorded(cluster: Cluster, by: str, value: str, **at_least: float) -> Row:
    """Waits for the value's row of the last hour to have these figures."""

    def reached() -> Row | None:
        row = history(cluster, by).get(value)
        return row if row and all(row[name] >= at_least[name] for name in at_least) else None

    return wait_until(reached, f"{by} {value} with {at_least}")


def leave_a_mark(cluster: Cluster, mark: str) -> None:
    """Runs a statement with the tag `mark`, and waits until that is recorded."""
    with cluster.connect() as connection:
        connection.execute(f"SELECT pg_sleep(0.01) /*mark={mark}*/")
    recorded(cluster, "tags.mark", mark, statements=1)


def incident(cluster: Cluster, kind: str, saying: str = "") -> Row:
    """Waits for the only incident of a kind, and for these words in its summary."""

    def found() -> list[Row]:
        rows = cluster.view("incidents", kind=kind)
        return rows if any(saying in row["summary"] for row in rows) else []

    [row] = wait_until(found, f"an incident of kind {kind} that says {saying!r}")
    return row
