"""Under the strictest guards and limits, Postgres's own work goes on as before."""

import pytest

from pg_test.harness import SUPERUSER, Background, scalar, wait_until
from pg_test.protect.locks import ROW, create_table, holding, outlast, waiting

STRICT = {
    "traffic_control.protect": "on",
    "traffic_control.blocker_timeout": "100ms",
    "max_prepared_transactions": 2,
    "wal_level": "logical",
}
EVERYONE_BLOCKS_BRIEFLY = (
    [{"name": "all", "mode": "enforce", "max_blocking": "20ms"}],
    [{"budget": "all", "username": ["app", SUPERUSER], "each": "application_name"}],
)


@pytest.fixture
def strict(make_cluster):
    cluster = make_cluster(STRICT)
    create_table(cluster)
    return cluster


def harmed(cluster):
    """What was done to anything but the canaries of `outlast`."""
    events = [it for it in cluster.view("events") if it["outcome"] in ("refused", "cancelled")]
    return [event for event in events if event["application_name"] != "canary"]


def test_a_prepared_transaction(strict):
    strict.set_policy(*EVERYONE_BLOCKS_BRIEFLY)
    former_owner = holding(strict, ROW, application_name="coordinator")
    former_owner.execute("PREPARE TRANSACTION 'p'")
    former_owner.execute("BEGIN; SELECT 1")
    waiter = waiting(strict, ROW, application_name="waiter")
    outlast(strict, application_name="canary")
    former_owner.execute("COMMIT")
    former_owner.execute("COMMIT PREPARED 'p'")
    waiter.result()
    assert (scalar(former_owner, "SELECT sum(n) FROM t"), harmed(strict)) == (2, [])


def test_autovacuum(strict):
    strict.set_policy(*EVERYONE_BLOCKS_BRIEFLY)
    strict.configure({"autovacuum_naptime": 1, "deadlock_timeout": "10min"})
    strict.sql(
        """CREATE TABLE slow WITH (autovacuum_vacuum_cost_delay = 100, fillfactor = 10,
                                   autovacuum_vacuum_cost_limit = 1)
           AS SELECT generate_series(1, 20000) n; SELECT pg_stat_force_next_flush()"""
    )
    at_work = "SELECT pid FROM pg_stat_activity WHERE query ~ '^autovacuum.*slow'"
    worker = wait_until(lambda: strict.sql(at_work), "autovacuum")
    waiter = waiting(strict, "ANALYZE slow", user=SUPERUSER, application_name="waiter")
    outlast(strict, application_name="canary")
    assert (strict.sql(at_work), waiter.done(), harmed(strict)) == (worker, False, [])


def test_a_base_backup_on_a_server_full_of_its_user(make_cluster):
    cluster = make_cluster({**STRICT, "max_connections": 13})
    cluster.sql("ALTER ROLE app REPLICATION")
    held = [cluster.connect(application_name="pg_basebackup") for _ in range(8)]
    cluster.set_policy(
        [{"name": "none", "mode": "enforce", "max_connections": 0}],
        [{"budget": "none", "username": "app"}],
    )
    copy = cluster.directory / "copy"
    cluster.run("pg_basebackup", "-D", copy, "--checkpoint=fast", "--no-sync")
    cluster.run("pg_verifybackup", "--no-parse-wal", copy)
    assert (len(held), harmed(cluster)) == (8, [])


def test_logical_replication(strict, make_cluster):
    subscriber = make_cluster(STRICT)
    subscriber.sql("CREATE TABLE t (id int PRIMARY KEY, n int); ALTER TABLE t OWNER TO app")
    strict.sql("CREATE PUBLICATION p FOR TABLE t")
    # A new slot waits for the transactions that are open, but not for a row of theirs.
    idler = holding(strict, ROW)
    by_sql = "SELECT FROM pg_create_logical_replication_slot('s', 'pgoutput')"
    slot = waiting(strict, by_sql, user=SUPERUSER)
    source = strict.conninfo(SUPERUSER)
    subscribe = f"CREATE SUBSCRIPTION sub CONNECTION '{source}' PUBLICATION p"
    subscription = Background(subscriber.connect_superuser(), subscribe)
    wait_until(lambda: strict.scalar("SELECT count(*) = 2 FROM pg_locks WHERE NOT granted"))
    outlast(strict, application_name="canary")
    idler.execute("COMMIT")
    slot.result()
    subscription.result()

    strict.sql("INSERT INTO t VALUES (3, 10)")
    wait_until(lambda: subscriber.scalar("SELECT sum(n) FROM t") == 11, "the rows to arrive")
    assert harmed(strict) + harmed(subscriber) == []


def test_a_parallel_restore(strict):
    strict.run("pgbench", "--initialize", "--foreign-keys", "--partitions=4", "--quiet")
    dump = strict.directory / "dump"
    strict.run("pg_dump", "--format=directory", "--jobs=3", "--file", dump, user=SUPERUSER)
    strict.sql("CREATE DATABASE restored")
    strict.run("pg_restore", "--jobs=4", "--exit-on-error", "-d", "restored", dump, user=SUPERUSER)
    restored = strict.connect(dbname="restored")
    assert scalar(restored, "SELECT count(*) FROM pgbench_accounts") == 100_000
    keys = "SELECT count(*) FROM pg_constraint WHERE contype = 'f'"
    assert scalar(restored, keys) == strict.scalar(keys) > 0
    assert harmed(strict) == []
