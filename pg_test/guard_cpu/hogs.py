"""Statements that compute until they are stopped."""

from pg_test.harness import Background, Cluster, Row, wait_until
from pg_test.one_budget import TAG
from pg_test.running.endless import LOOP, activity, cancel

HOGS = 5


def start(
    cluster: Cluster, count: int = HOGS, comment: str = TAG, query: str = LOOP, **parameters: str
) -> list[Background]:
    return [Background(cluster.connect(**parameters), f"{query} {comment}") for _ in range(count)]


def rows_of(cluster: Cluster, statements: list[Background]) -> list[Row]:
    pids = {statement.pid for statement in statements}
    return [row for row in cluster.view("activity") if row["pid"] in pids and row["username"]]


def cpu_of(cluster: Cluster, statements: list[Background]) -> float:
    return float(sum(row["cpu_ms"] for row in rows_of(cluster, statements)))


def wait_until_they_take_turns(cluster: Cluster, hogs: list[Background], reason: str) -> None:
    def most_wait() -> bool:
        return [row["reason"] for row in rows_of(cluster, hogs)].count(reason) >= len(hogs) - 2

    wait_until(most_wait, "all but two to wait")
    wait_until(lambda: all(activity(cluster, hog)["cpu_ms"] > 40 for hog in hogs), "each to run")


def stop(cluster: Cluster, *groups: list[Background]) -> None:
    for statement in (it for group in groups for it in group):
        cancel(cluster, statement)
