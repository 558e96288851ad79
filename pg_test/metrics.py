"""What the tests of health metrics share: a budget `batch` with thresholds, and its samples."""

from collections.abc import Callable, Mapping

from pg_test.harness import Cluster, Connection, Row, rows, wait_until

BATCH = "SELECT 1 /*job='batch'*/"
SAMPLER = "traffic_control sampler"
METRICS_WORKER = "traffic_control metrics"


def watch(
    cluster: Cluster,
    thresholds: Mapping[str, object],
    budget: Mapping[str, object] | None = None,
    **settings: object,
) -> None:
    """Enforce these thresholds on `BATCH`, sampling quickly unless told otherwise."""
    cluster.set_policy(
        [{"name": "batch", "mode": "enforce", "thresholds": thresholds, **(budget or {})}],
        [{"budget": "batch", "tags": {"job": "batch"}}],
        **{"sample_interval": "50ms", **settings},
    )


def metric(cluster: Cluster, name: str) -> Row:
    [row] = cluster.view("metrics", name=name)
    return row


def wait_for_sample(cluster: Cluster, name: str, accept: Callable[[Row], object]) -> Row:
    """Wait for a sample that is taken from now on and is accepted."""
    start = cluster.scalar("SELECT clock_timestamp()")

    def accepted() -> Row | None:
        row = metric(cluster, name)
        return row if row["sampled_at"] and row["sampled_at"] > start and accept(row) else None

    try:
        return wait_until(accepted)
    except TimeoutError:
        raise TimeoutError(f"the wanted sample never came: {metric(cluster, name)}") from None


def wait_for_value(
    cluster: Cluster, name: str, accept: Callable[[float], bool] = lambda _: True
) -> float:
    row = wait_for_sample(cluster, name, lambda row: not row["stale"] and accept(row["value"]))
    return float(row["value"])


def wait_for_error(cluster: Cluster, name: str, text: str) -> Row:
    return wait_for_sample(cluster, name, lambda row: text in (row["error"] or ""))


def next_samples(cluster: Cluster, name: str, count: int) -> list[Row]:
    return [wait_for_sample(cluster, name, lambda _: True) for _ in range(count)]


def check(connection: Connection) -> Row:
    [row] = rows(connection, "SELECT * FROM traffic_control.check('batch')")
    return row


def pids_of(cluster: Cluster, backend_type: str) -> list[int]:
    query = "SELECT pid FROM pg_stat_activity WHERE backend_type = %s"
    return [row["pid"] for row in cluster.sql(query, [backend_type])]
