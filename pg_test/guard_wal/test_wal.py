"""WAL fills a small real file system. Each test also fails if its server panics."""

import psycopg
import pytest

from pg_test.guard_wal.small_disk import (
    can_mount,
    free_megabytes,
    move_to_small_disk,
)
from pg_test.harness import Background, notices, scalar, wait_until

DISK_FULL = "53100"
SLOT = "SELECT pg_create_physical_replication_slot('forgotten', true)"
DROP_SLOT = "SELECT pg_drop_replication_slot('forgotten')"
SCHEMA = """
    CREATE TABLE t (id int, wide text); ALTER TABLE t ALTER wide SET STORAGE PLAIN;
    CREATE TABLE kept AS SELECT generate_series(1, 20000) id; CREATE TABLE spare (id int);
    CREATE SEQUENCE numbers CACHE 100;
    CREATE FUNCTION add() RETURNS void LANGUAGE plpgsql AS 'BEGIN INSERT INTO t VALUES (1); END';
"""


def insert(megabytes):
    return f"INSERT INTO t SELECT n, repeat('x', 4000) FROM generate_series(1, {megabytes * 250}) n"


def error_of(connection, query):
    try:
        connection.execute(query)
    except psycopg.Error as error:
        return error.diag
    return None


@pytest.fixture
def small(make_cluster):
    """Makes a server with its WAL on 200 MB. The reserve there is 50 MB."""
    if not can_mount():
        pytest.skip("this system lets no user mount anything")

    def make(settings=None, *, with_data=False, prepare=SLOT, **options):
        cluster = make_cluster({"traffic_control.protect": "wal", **(settings or {})}, **options)
        cluster.connect().execute(SCHEMA)
        move_to_small_disk(cluster, 200, with_data=with_data)
        cluster.sql(prepare)
        return cluster

    return make


def run_beside(cluster, command):
    """Runs a program that sees the server's file systems, in its data directory."""
    cluster.sql(f"COPY (SELECT WHERE false) TO PROGRAM '{command}'")


def take_space(cluster, leave):
    run_beside(cluster, f"fallocate -l {int(free_megabytes(cluster) - leave)}M pg_wal/filler")


def fill(cluster):
    """Another program takes the space. Returns once the guard has seen that."""
    take_space(cluster, leave=20)
    with cluster.connect() as probe:
        wait_until(lambda: error_of(probe, "DELETE FROM spare") or cluster.view("events"))


def huge_statement(cluster):
    return error_of(cluster.connect(), insert(1000))


def small_writes(cluster):
    loop = f"DO $$ BEGIN LOOP {insert(1)} LIMIT 2; COMMIT; END LOOP; END $$"
    looping = Background(cluster.connect(), loop)
    app = cluster.connect()
    while not (error := error_of(app, f"{insert(1)} LIMIT 20")):
        pass
    assert looping.error().sqlstate == DISK_FULL
    return error


def copy(cluster):
    try:
        with cluster.connect().cursor().copy("COPY t FROM STDIN") as sink:
            for _ in range(300):
                sink.write(f"1\t{'x' * 4000}\n" * 250)
    except psycopg.Error as error:
        return error.diag


def index_build(cluster):
    app = cluster.connect()
    app.execute("CREATE TABLE big AS SELECT generate_series(1, 300000) id")
    return error_of(app, "CREATE INDEX ON big (lpad(id::text, 496, md5(id::text)))")


@pytest.mark.parametrize("with_data", [False, True], ids=["apart", "together"])
@pytest.mark.parametrize("load", [huge_statement, small_writes, copy, index_build])
def test_the_disk_does_not_fill_and_writes_come_back_with_the_space(small, load, with_data):
    cluster = small(with_data=with_data)
    error, app = load(cluster), cluster.connect()
    assert error.sqlstate == DISK_FULL
    assert error.message_primary.startswith("Traffic Control: the wal guard ")
    assert 'slot "forgotten", which is inactive' in error.message_detail
    assert "pg_drop_replication_slot('forgotten')" in error.message_hint
    assert scalar(app, "SELECT count(*) FROM kept") == 20000

    cluster.connect_superuser().execute(DROP_SLOT)
    wait_until(lambda: not error_of(app, insert(1)), "writes to resume", 5)


def test_the_statement_to_blame_is_stopped_before_others_are_refused(small):
    # The slot is named, though it does not keep the oldest segment.
    settings = {"traffic_control.min_free_disk": "90MB"}
    cluster = small(settings, prepare=SLOT.replace("forgotten", "first"))
    for step in (
        "SELECT pg_switch_wal()",
        "CHECKPOINT",
        SLOT,
        DROP_SLOT.replace("forgotten", "first"),
    ):
        cluster.sql(step)
    error = huge_statement(cluster)
    assert error.sqlstate == DISK_FULL
    assert "had written" in error.message_detail
    assert "min_free_disk is 90 MB" in error.message_detail
    cluster.connect().execute(insert(10))
    [incident] = wait_until(
        lambda: [it for it in cluster.view("incidents", kind="wal") if it["query"]]
    )
    assert incident["query"].startswith("INSERT INTO t")
    assert "forgotten" in incident["summary"]
    assert "stopped 1 and refused 0" in incident["action"]


def test_what_a_full_disk_refuses_and_what_it_allows(small):
    cluster = small(initdb_options=["--data-checksums"])
    app, earlier, admin = cluster.connect(), cluster.connect(), cluster.connect_superuser()
    app.execute("UPDATE kept SET id = id; PREPARE added AS INSERT INTO t VALUES (1)")
    earlier.execute("BEGIN; INSERT INTO t VALUES (7)")
    admin.execute("CHECKPOINT")
    fill(cluster)

    position = "SELECT pg_current_wal_insert_lsn() - '0/0'"
    for write in (
        "INSERT INTO t VALUES (1)",
        "EXECUTE added",
        "EXPLAIN ANALYZE INSERT INTO t VALUES (1)",
        "WITH added AS (INSERT INTO t VALUES (1)) SELECT 1",
        "SELECT FROM t FOR UPDATE",
        "SELECT add()",
        "DO $$ BEGIN CREATE TABLE made (); END $$",
        "CREATE TABLE made AS SELECT 1",
        "CREATE INDEX ON t (id)",
        "COPY t FROM PROGRAM 'true'",
        "VACUUM t",
    ):
        assert error_of(admin if "COPY" in write else app, write).sqlstate == DISK_FULL, write
    # Nothing says beforehand that these write, so only a second try is refused before it does.
    for write in (
        "SELECT pg_logical_emit_message(false, '', lpad('', 99999))",
        "SELECT lo_create(0)",
    ):
        assert "stopped" in error_of(admin, write).message_primary
        assert "refused" in error_of(admin, write).message_primary

    before = cluster.scalar(position)
    assert scalar(earlier, "SELECT count(*) FROM kept") == 20000
    assert cluster.scalar(position) > before + 100_000, "the read pruned and set hint bits"
    earlier.execute("SELECT count(*) FROM kept; COMMIT")
    for allowed in (
        "SELECT count(*) FROM kept",
        "EXPLAIN INSERT INTO t VALUES (1)",
        "COPY kept TO PROGRAM 'cat > /dev/null'",
        "DO $$ BEGIN PERFORM FROM kept; END $$",
        "PREPARE later AS INSERT INTO t VALUES (1)",
        "ALTER SYSTEM SET archive_command = 'true'",
        "TRUNCATE kept",
        "DO $$ BEGIN DROP TABLE spare; END $$",
        "DROP TABLE kept",
        "CHECKPOINT",
    ):
        assert error_of(admin, allowed) is None, allowed
    cluster.sql("INSERT INTO t VALUES (8)")
    cluster.set_policy(rules=[{"exempt": True, "tags": {"job": "vital"}}])
    app.execute("INSERT INTO t VALUES (9) /*job='vital'*/")
    app.execute("SELECT add() /*job='vital'*/")

    run_beside(cluster, "rm pg_wal/filler")
    wait_until(lambda: not error_of(admin, "SELECT lo_create(0)"), "writes to resume", 5)
    assert scalar(app, "SELECT array_agg(id ORDER BY id) FROM t") == [1, 7, 8, 9]


def test_a_failing_archiver_is_named(small):
    cluster = small({"archive_mode": True, "archive_command": ""}, prepare="SELECT")
    error, app = huge_statement(cluster), cluster.connect()
    assert "The archiver keeps" in error.message_detail
    cluster.configure({"archive_command": "true"})
    cluster.sql("SELECT pg_switch_wal()")
    wait_until(lambda: not error_of(app, insert(1)), "writes to resume")


def test_files_that_postgres_will_reuse_count_as_room(small):
    cluster = small({"min_wal_size": "1GB"}, prepare="SELECT")
    app = cluster.connect()
    app.execute(insert(100))
    cluster.sql("CHECKPOINT")
    take_space(cluster, leave=1)
    app.execute(insert(30))
    assert not cluster.view("events")


def test_warn_mode_only_says_what_it_would_have_done(small):
    cluster = small({"traffic_control.protect": "on"})
    fill(cluster)
    app = cluster.connect()
    told = notices(app)
    app.execute(insert(3))
    [event] = cluster.view("events", pid=app.info.backend_pid)
    assert (event["reason"], event["outcome"], told) == ("wal", "warned", [])
    cluster.wait_for_log("the wal guard would have refused this statement")
    [incident] = wait_until(lambda: cluster.view("incidents", kind="wal"))
    assert "would have" in incident["action"]
