"""pg_repack and Django, with the guard on."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from pg_test.guard_locks.django_project import django_project
from pg_test.guard_locks.scenes import hold, protect, steps_aside
from pg_test.harness import SUPERUSER, Background, wait_until


@contextmanager
def overlapping_readers(cluster, table):
    """Fails if one of their queries does."""
    done = threading.Event()

    def read(seconds):
        with cluster.connect() as reader:
            while not done.is_set():
                reader.execute(f"SELECT pg_sleep({seconds}) FROM {table} LIMIT 1")

    with ThreadPoolExecutor() as pool:
        readers = [pool.submit(read, seconds) for seconds in (0.5, 0.6, 0.7, 0.8)]
        try:
            sleeping = "SELECT count(*) = 4 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
            wait_until(lambda: cluster.scalar(sleeping))
            yield
        finally:
            done.set()
        for reader in readers:
            reader.result()


def test_pg_repack_gets_a_busy_table_and_cancels_no_query(cluster, app):
    if not cluster.installation.has_module("pg_repack"):
        pytest.skip("this Postgres has no pg_repack")
    cluster.sql("CREATE EXTENSION pg_repack")
    app.execute("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
    protect(cluster, "on")
    file = "SELECT pg_relation_filenode('t')"
    before = cluster.scalar(file)
    try:
        with overlapping_readers(cluster, "t"):
            # pg_repack gives some statements 100 ms, which a busy machine can miss on stock too.
            arguments = ("pg_repack", "--table=t", "--wait-timeout=30")
            if (
                "RESET statement_timeout"
                in cluster.run(*arguments, user=SUPERUSER, check=False).stderr
            ):
                cluster.run(*arguments, user=SUPERUSER)
    finally:
        cluster.sql("DROP EXTENSION pg_repack CASCADE")
    assert cluster.scalar(file) != before
    assert not steps_aside(cluster)


def test_django_migrations_succeed_behind_a_long_reader(cluster, app, tmp_path):
    changes = {"one_table": ["order"], "two_tables": ["user", "order"]}
    migrate = django_project(cluster, tmp_path, changes)
    protect(cluster, "on")
    migrate("first").check_returncode()
    waits = "SELECT count(*) FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND NOT granted"
    for target, outcome in (("one_table", "stepped_aside"), ("two_tables", "warned")):
        with ThreadPoolExecutor() as pool, hold(cluster, "shop_order"):
            migration = pool.submit(migrate, target)
            wait_until(lambda: cluster.scalar(waits), "the migration")
            request = Background(cluster.connect(), "SELECT FROM shop_order, shop_user")
            wait_until(lambda outcome=outcome: cluster.view("events", outcome=outcome), outcome)
        migration.result().check_returncode()
        request.result()
    assert cluster.scalar("SELECT count(*) FROM django_migrations") == 3
