"""A migration lets others pass, and is otherwise as on stock."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from pg_test.guard_locks.scenes import ALTER, awaited, hold, pass_by, protect, queue_up, steps_aside
from pg_test.harness import Background, notices, scalar, wait_until
from pg_test.harness.client import fields
from pg_test.one_budget import TAG, govern, message


@pytest.fixture(autouse=True)
def _tables(cluster, app):
    app.execute("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
    app.execute("CREATE TABLE u (id int PRIMARY KEY); CREATE TABLE versions (n serial)")
    protect(cluster)


def columns(connection, table="t"):
    return [column.name for column in connection.execute(f"SELECT * FROM {table}").description]


def assert_stays(cluster, migration, query="SELECT FROM t"):
    """The query behind it runs into a `lock_timeout` well above the guard's limit."""
    with pytest.raises(psycopg.errors.LockNotAvailable):
        cluster.connect(options="-c lock_timeout=500ms").execute(query)
    assert awaited(cluster, migration.pid)
    assert not steps_aside(cluster)


def test_queries_pass_and_the_migration_succeeds_unaware(cluster, app):
    holder, received, mark = hold(cluster), notices(app), cluster.log_mark()
    migration = queue_up(cluster, ALTER, app)
    for _ in range(2):
        wait_until(lambda: awaited(cluster, migration.pid), "a try")
        pass_by(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    assert (columns(app), received) == (["id", "added"], [])
    [event] = steps_aside(cluster)
    assert (event["budget"], event["reason"], event["pid"]) == (None, "locks", migration.pid)
    assert event["value"] >= event["threshold"] == 200
    log = cluster.log_since(mark)
    assert 'While it waited for AccessExclusiveLock on "t"' in log
    assert "ERROR" not in log


TOOLS = {
    "rails": (
        "SELECT pg_try_advisory_lock(7)",
        "BEGIN",
        "INSERT INTO versions DEFAULT VALUES",
        'ALTER TABLE "t" ADD "added" int',
        "COMMIT",
    ),
    "django": (
        "BEGIN",
        "INSERT INTO versions DEFAULT VALUES",
        "SAVEPOINT s",
        'ALTER TABLE "t" ADD COLUMN "added" int NULL CONSTRAINT "fk" REFERENCES "u"("id")'
        ' DEFERRABLE INITIALLY DEFERRED; SET CONSTRAINTS "fk" IMMEDIATE',
        "RELEASE s",
        "COMMIT",
    ),
    "flyway": (
        "BEGIN ISOLATION LEVEL REPEATABLE READ",
        "SELECT pg_try_advisory_xact_lock(7), count(*) FROM t",
        "DO $$ BEGIN INSERT INTO versions DEFAULT VALUES; ALTER TABLE t ADD added int; END $$",
        "COMMIT",
    ),
    "one message": (f"INSERT INTO versions DEFAULT VALUES; {ALTER}",),
    "a block that commits": (
        f"DO $$ BEGIN INSERT INTO versions DEFAULT VALUES; COMMIT; {ALTER}; COMMIT; END $$",
    ),
}


@pytest.mark.parametrize("tool", TOOLS)
def test_the_transaction_is_kept_and_nothing_is_repeated(cluster, app, tool):
    holder = hold(cluster)
    for statement in TOOLS[tool]:
        if "ALTER" not in statement:
            app.execute(statement, prepare=tool == "flyway")
            continue
        migration = queue_up(cluster, statement, app)
        pass_by(cluster, migration)
        holder.execute("COMMIT")
        migration.result()
    assert columns(app) == ["id", "added"]
    assert app.execute("SELECT n, nextval('versions_n_seq') FROM versions").fetchall() == [(1, 2)]


def test_it_gives_back_the_tables_that_it_had(cluster, app):
    app.execute("CREATE TABLE p (id int) PARTITION BY LIST (id)")
    app.execute("CREATE TABLE p1 PARTITION OF p DEFAULT")
    holder = hold(cluster, "p1")
    migration = queue_up(cluster, "ALTER TABLE p ADD added int", app)
    pass_by(cluster, migration, "INSERT INTO p VALUES (1)")
    app_partition = "CREATE TABLE p2 (id int); ALTER TABLE p2 OWNER TO app"
    holder.execute(f"{app_partition}; ALTER TABLE p ATTACH PARTITION p2 FOR VALUES IN (2); COMMIT")
    migration.result()
    assert columns(app, "p2") == ["id", "added"]


def test_a_migration_that_blocks_nobody_keeps_its_place(cluster, app):
    holder = hold(cluster)
    migration = queue_up(cluster, ALTER, app)
    # The holder is in this one's way too, so stepping aside would not help it.
    assert_stays(cluster, migration, "TRUNCATE t")
    holder.close()


def test_two_migrations_in_one_queue_both_step_aside(cluster):
    holder = hold(cluster)
    first, second = queue_up(cluster, ALTER), queue_up(cluster, "ALTER TABLE t ADD more int")
    pass_by(cluster, first)
    holder.execute("COMMIT")
    assert first.result() == second.result() == []


def test_overlapping_half_second_readers_do_not_starve_it(cluster, app):
    done = threading.Event()

    def read(delay):
        reader = cluster.connect()
        done.wait(delay)
        while not done.is_set():
            reader.execute("SELECT pg_sleep(0.5) FROM t")

    readers = [threading.Thread(target=read, args=(n / 8,)) for n in range(4)]
    for reader in readers:
        reader.start()
    try:
        sleeping = "SELECT count(*) = 4 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        wait_until(lambda: cluster.scalar(sleeping))
        Background(app, ALTER).result()
    finally:
        done.set()
        for reader in readers:
            reader.join()


@pytest.mark.parametrize("timeout", ["lock_timeout", "statement_timeout"])
def test_under_a_budget_timeouts_count_across_tries_with_the_error_of_stock(cluster, app, timeout):
    govern(cluster, {"budget": "b", "application_name": "migration"}, max_blocking="200ms")
    app.execute("SET application_name = migration")
    holder = hold(cluster)
    stock = cluster.connect_superuser(options=f"-c traffic_control.bypass=on -c {timeout}=50")
    expected = fields(Background(stock, ALTER).error().diag)

    app.execute(f"BEGIN; SET LOCAL {timeout} = '1500ms'; INSERT INTO u VALUES (1); SAVEPOINT s")
    migration = queue_up(cluster, ALTER, app)
    reader = cluster.connect()
    wait_until(lambda: reader.execute("SELECT FROM t") and migration.done(), "the timeout")
    assert fields(migration.error().diag) == expected
    assert migration.elapsed >= 1.5
    assert steps_aside(cluster)
    app.execute("ROLLBACK TO s; COMMIT")
    assert scalar(app, "SELECT count(*) FROM u") == 1
    holder.close()


@pytest.mark.parametrize("is_aside", [False, True])
def test_a_cancel_leaves_no_subtransaction_and_a_termination_no_lock(cluster, app, is_aside):
    holder = hold(cluster)
    for signal, code in (("cancel", "57014"), ("terminate", "57P01")):
        migration = queue_up(cluster, "LOCK u, t; SELECT", app)
        if is_aside:
            pass_by(cluster, migration)
        cluster.sql(f"SELECT pg_{signal}_backend(%s)", [migration.pid])
        assert migration.error().sqlstate == code
        assert signal == "terminate" or scalar(app, "SELECT 1") == 1
        cluster.connect().execute("SET LOCAL lock_timeout = '10s'; LOCK u")
    holder.close()


def test_lock_as_the_first_statement_takes_no_snapshot(cluster, app):
    holder = hold(cluster)
    app.execute("BEGIN")
    migration = queue_up(cluster, "LOCK t", app)
    pass_by(cluster, migration, "INSERT INTO t VALUES (2)")
    holder.execute("INSERT INTO t VALUES (3); COMMIT")
    migration.result()
    app.execute("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
    assert scalar(app, "SELECT count(*) FROM t") == 3
    assert scalar(app, "SELECT pg_export_snapshot()")


def test_a_prepared_transaction_keeps_the_lock(cluster, app):
    holder = hold(cluster)
    migration = queue_up(cluster, f"BEGIN; {ALTER}; PREPARE TRANSACTION 'm'", app)
    pass_by(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    with pytest.raises(psycopg.errors.LockNotAvailable):
        app.execute("LOCK t IN ACCESS SHARE MODE NOWAIT; SELECT")
    app.execute("COMMIT PREPARED 'm'")
    assert columns(app) == ["id", "added"]


def test_without_contention_it_uses_no_subtransaction(cluster, app):
    before = scalar(app, "SELECT txid_current()")
    app.execute(f"{ALTER}; LOCK u, versions; TRUNCATE t, u; DROP TABLE versions")
    assert scalar(app, "SELECT txid_current()") == before + 2


@pytest.mark.parametrize("is_aside", [False, True])
def test_a_table_that_is_swapped_meanwhile(cluster, app, is_aside):
    holder = hold(cluster)
    app.execute("BEGIN")
    migration = queue_up(cluster, ALTER, app)
    if is_aside:
        pass_by(cluster, migration)
    holder.execute("ALTER TABLE t RENAME TO old; ALTER TABLE u RENAME TO t; COMMIT")
    migration.result()
    assert columns(app) == ["id", "added"]
    assert columns(cluster.connect(options="-c lock_timeout=5s"), "old") == ["id"]


@pytest.mark.parametrize(
    ("change", "statement", "code"),
    [
        ("DROP TABLE t", ALTER, "42P01"),
        ("DROP TABLE t", "DROP TABLE IF EXISTS t", None),
        ("ALTER TABLE t OWNER TO postgres", ALTER, "42501"),
    ],
)
def test_a_table_that_is_lost_meanwhile(cluster, change, statement, code):
    holder = hold(cluster)
    migration = queue_up(cluster, statement)
    holder.execute(f"{change}; COMMIT")
    error = migration.join()
    assert (error and error.sqlstate) == code


def test_a_deadlock_that_forms_while_it_is_aside_is_found(cluster, app):
    holder = hold(cluster)
    app.execute("BEGIN; LOCK versions")
    migration = queue_up(cluster, ALTER, app)
    pass_by(cluster, migration)
    reader = Background(holder, "SELECT FROM versions")
    errors = [it.sqlstate for it in (reader.join(), migration.join()) if it]
    assert errors == ["40P01"]


def test_a_deadlock_over_its_own_tables_is_avoided(cluster, app):
    cluster.configure({"deadlock_timeout": "1min"})
    holder = hold(cluster)
    migration = queue_up(cluster, "DROP TABLE u, t", app)
    Background(holder, "SELECT FROM u; COMMIT").result()
    migration.result()


def test_log_lock_waits_logs_the_wait(cluster, app):
    cluster.configure({"log_lock_waits": True, "deadlock_timeout": "600ms"})
    holder, mark, reader = hold(cluster), cluster.log_mark(), cluster.connect()
    migration = queue_up(cluster, ALTER, app)
    line = f"process {migration.pid} still waiting for AccessExclusiveLock"
    wait_until(lambda: reader.execute("SELECT FROM t") and line in cluster.log_since(mark))
    holder.execute("COMMIT")
    migration.result()


def test_event_triggers_fire_once_and_one_that_may_refuse_comes_first(cluster, app):
    cluster.sql(
        "CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql AS"
        " $$ BEGIN RAISE NOTICE '%', tg_event; END $$;"
        "CREATE FUNCTION refuse() RETURNS event_trigger LANGUAGE plpgsql AS"
        " $$ BEGIN RAISE 'no dropping'; END $$;"
        "CREATE EVENT TRIGGER a ON ddl_command_end EXECUTE FUNCTION tell();"
        "CREATE EVENT TRIGGER b ON ddl_command_start WHEN tag IN ('DROP TABLE')"
        " EXECUTE FUNCTION refuse()"
    )
    holder, received = hold(cluster), notices(app)
    assert Background(app, "DROP TABLE t").error(timeout=10).diag.message_primary == "no dropping"
    migration = queue_up(cluster, ALTER, app)
    pass_by(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    assert [notice["message_primary"] for notice in received] == ["ddl_command_end"]


def test_warn_mode_warns_once_and_waits(cluster, app):
    protect(cluster, "warn")
    holder, received = hold(cluster), notices(app)
    migration = queue_up(cluster, ALTER, app)
    reader = queue_up(cluster, "SELECT FROM t")
    wait_until(lambda: cluster.view("events", outcome="warned", reason="locks"))
    assert_stays(cluster, migration)
    holder.execute("COMMIT")
    migration.result()
    reader.result()
    assert [notice["message_primary"] for notice in received] == [
        "Traffic Control: the locks guard would have made this statement step aside"
    ]


@pytest.mark.parametrize("how", ["off", "bypass"])
def test_what_no_guard_covers_waits_as_on_stock(cluster, how):
    protect(cluster, "off" if how == "off" else "on")
    holder = hold(cluster)
    migrator = cluster.connect_superuser(options=f"-c traffic_control.bypass={how == 'bypass'}")
    assert_stays(cluster, queue_up(cluster, ALTER, migrator))
    holder.close()


def test_a_budget_makes_its_transactions_step_aside_for_outsiders(cluster, app):
    protect(cluster, "off")
    govern(cluster, max_blocking="100ms")
    holder, mark = hold(cluster), cluster.log_mark()
    app.execute(f"BEGIN; SELECT {TAG}")
    migration = queue_up(cluster, "LOCK u, t", app)
    assert_stays(cluster, migration, f"SELECT {TAG}; SELECT FROM t")
    pass_by(cluster, migration, "SELECT FROM u")
    holder.execute("COMMIT")
    migration.result()
    [event] = steps_aside(cluster)
    assert (event["budget"], event["reason"], event["threshold"]) == ("b", "max_blocking", 100)
    assert message("max_blocking") in cluster.log_since(mark)


def test_migrations_amid_traffic_and_cancels_lose_nothing(cluster, app):
    """With a limit this short, steps aside race with grants, timeouts and cancels."""
    protect(cluster, "off")
    govern(cluster, {"budget": "b", "application_name": "migration"}, max_blocking="1ms")
    app.execute("CREATE TABLE p (id int) PARTITION BY LIST (id)")
    app.execute("CREATE TABLE p1 PARTITION OF p DEFAULT; INSERT INTO p VALUES (1)")
    done, mark = threading.Event(), cluster.log_mark()

    def read(query):
        with cluster.connect() as reader:
            while not done.is_set():
                reader.execute(query)

    def migrate(name):
        added = []
        with cluster.connect(application_name="migration") as migrator:
            for n in range(25):
                timeout = ("lock_timeout", "statement_timeout")[n % 2]
                try:
                    migrator.execute(
                        f"SET LOCAL {timeout} = {5 + 4 * n}; ALTER TABLE p ADD {name}{n} int"
                    )
                    added.append(f"{name}{n}")
                except (psycopg.errors.LockNotAvailable, psycopg.errors.QueryCanceled):
                    pass
        return added

    queries = ("SELECT pg_sleep(0.04) FROM p1", "SELECT pg_sleep(0.01) FROM p", "SELECT FROM p")
    with ThreadPoolExecutor(5) as pool:
        readers = [pool.submit(read, query) for query in queries]
        try:
            added = [column for some in pool.map(migrate, "ab") for column in some]
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert steps_aside(cluster)
    assert sorted(columns(app, "p1")) == sorted(["id", *added])
    assert "WARNING" not in cluster.log_since(mark)


def test_a_lengthened_try_does_not_count_as_running_with_the_lock(cluster, app):
    protect(cluster, "off")
    govern(cluster, max_blocking="1s")
    first, second = hold(cluster), cluster.connect()
    migration = queue_up(cluster, f"LOCK u, t {TAG}; SELECT pg_sleep(0.3)", app)
    pass_by(cluster, migration, "SELECT FROM u")
    second.execute("BEGIN; LOCK t IN ACCESS SHARE MODE")
    first.execute("COMMIT")
    wait_until(lambda: awaited(cluster, migration.pid), "the second try")
    reader = queue_up(cluster, "SELECT FROM u")
    waited = "SELECT now() - waitstart > '1.3s' FROM pg_locks WHERE pid = %s AND NOT granted"
    wait_until(
        lambda: reader.done() or cluster.admin.execute(waited, [reader.pid]).fetchone() == (True,)
    )
    second.execute("COMMIT")
    migration.result()
