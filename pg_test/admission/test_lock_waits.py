"""A pattern known to be short is not charged CPU for the time that it waits on a lock."""

import pytest

from pg_test.harness import Background, wait_until

WAIT_MS = 400
QUERY = "SELECT n FROM items FOR SHARE"


@pytest.mark.parametrize("lock", ["UPDATE items SET n = 2", "LOCK items"], ids=["row", "table"])
def test_waiting_on_a_lock_is_not_cpu(cluster, app, lock):
    app.execute("CREATE TABLE items AS SELECT 1 AS n")
    cluster.set_policy([{"name": "web", "server_share": 50}], [{"budget": "web"}])
    for _ in range(300):
        app.execute(QUERY)
    before = cluster.budget("web")["used_ms"]

    with cluster.connect_superuser() as blocker, blocker.transaction():
        blocker.execute(lock)
        blocked = Background(app, QUERY)
        waited = (
            "SELECT 1 FROM pg_locks"
            " WHERE pid = %s AND clock_timestamp() - waitstart > %s * interval '1 ms'"
        )
        wait_until(lambda: cluster.sql(waited, [blocked.pid, WAIT_MS]), "a long wait")
    blocked.result()
    # Leaving settles whatever was still to be measured.
    app.close()
    alive = "SELECT 1 FROM pg_stat_activity WHERE pid = %s"
    wait_until(lambda: not cluster.sql(alive, [blocked.pid]), "the backend to exit")

    assert 0 < cluster.budget("web")["used_ms"] - before < WAIT_MS / 4
    pattern = max(cluster.view("patterns", username="app"), key=lambda row: row["calls"])
    assert pattern["avg_cpu_ms"] < WAIT_MS / 40
