"""Django and `pg_restore`, with the guard on."""

from concurrent.futures import ThreadPoolExecutor

from pg_test.guard_locks.django_project import django_project
from pg_test.guard_locks.scenes import hold
from pg_test.guard_migrations.scenes import actions, guard
from pg_test.harness import SUPERUSER, Background, wait_until


def test_a_django_migration_of_two_tables_fails_whole_and_can_be_run_again(cluster, tmp_path):
    migrate = django_project(cluster, tmp_path, {"second": ["user", "order"]})
    guard(cluster)
    migrate("first").check_returncode()
    with ThreadPoolExecutor() as pool, hold(cluster, "shop_order") as reader:
        migration = pool.submit(migrate, "second")
        wait_until(lambda: cluster.scalar("SELECT count(*) FROM pg_locks WHERE NOT granted"))
        Background(cluster.connect(), "TABLE shop_user").result()
        assert f"blocked by process {reader.info.backend_pid}" in migration.result().stderr
    migrate("second").check_returncode()
    assert cluster.scalar("SELECT count(second) FROM shop_user") == 0


def test_a_parallel_restore_finishes_beside_queries_in_another_database(cluster, app):
    """The copy has the same tables, and each of its index builds outlasts the timeout."""
    app.execute(
        "CREATE FUNCTION slow(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql"
        " AS 'BEGIN PERFORM pg_sleep(0.6); RETURN n; END';"
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE u (id int REFERENCES t);"
        "CREATE INDEX ON t (slow(id)); CREATE INDEX ON u (slow(id));"
        "INSERT INTO t VALUES (1); INSERT INTO u VALUES (1)"
    )
    dump = cluster.directory / "restored.dump"
    cluster.run("pg_dump", "-Fc", "-f", dump, "--schema=public", user=SUPERUSER)
    cluster.sql("CREATE DATABASE restored")
    guard(cluster, "all")
    arguments = ("-j3", "--clean", "--if-exists", "--exit-on-error", "-d", "restored", dump)
    with ThreadPoolExecutor() as pool:
        restore = pool.submit(cluster.run, "pg_restore", *arguments, user=SUPERUSER)
        wait_until(lambda: app.execute("TABLE t; DELETE FROM u WHERE id = 0") and restore.done())
    restore.result()
    assert cluster.connect(SUPERUSER, dbname="restored").execute("TABLE u").fetchall() == [(1,)]
    assert not actions(cluster)
