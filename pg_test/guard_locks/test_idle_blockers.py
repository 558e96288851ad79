"""The `locks` guard closes a session that is idle in a transaction, and in the way of a query."""

import psycopg
import pytest

from pg_test.harness import SUPERUSER, Background, notices, scalar, wait_until
from pg_test.protect.locks import ROW, create_table, holding, last_words, outlast, waiting

CLOSED = ("25P03", "Traffic Control: the locks guard closed this connection")
BYPASS = {"user": SUPERUSER, "options": "-c traffic_control.bypass=on"}


@pytest.fixture(autouse=True)
def _protected(cluster):
    create_table(cluster)
    cluster.set_policy(protect="on", blocker_timeout="200ms")


def closed_pids(cluster):
    return [event["pid"] for event in cluster.view("events", reason="locks", outcome="cancelled")]


@pytest.mark.parametrize(
    ("held", "wanted", "user"),
    [
        (ROW, ROW, "app"),
        (ROW, "SELECT FROM t FOR UPDATE", SUPERUSER),
        ("LOCK t", "TABLE t", "app"),
        ("LOCK t IN SHARE MODE", "DO $$ BEGIN DELETE FROM t; END $$", "app"),
        ("INSERT INTO t VALUES (3, 1)", "INSERT INTO t VALUES (3, 0)", "app"),
    ],
)
def test_it_is_closed_and_rolled_back(cluster, held, wanted, user):
    idler = holding(cluster, held, user=user)
    pid, waiter = idler.info.backend_pid, waiting(cluster, wanted)
    waiter.result()
    assert waiter.elapsed >= 0.2
    assert last_words(idler) == CLOSED
    [event] = cluster.view("events")
    assert (event["pid"], event["budget"], event["reason"]) == (pid, None, "locks")
    assert event["value"] >= event["threshold"] == 200
    assert cluster.view("guards", guard="locks", actions=1)
    assert cluster.scalar("SELECT coalesce(sum(n), 0) FROM t") == (wanted == ROW)


def test_through_a_migration_that_waits_for_it(cluster):
    idler = holding(cluster, "TABLE t")
    migration = waiting(cluster, "ALTER TABLE t ADD c int", **BYPASS)
    waiting(cluster, "TABLE t").result()
    migration.result()
    assert last_words(idler) == CLOSED


def test_after_an_error_in_a_savepoint(cluster):
    idler = holding(cluster, ROW)
    with pytest.raises(psycopg.errors.DivisionByZero):
        idler.execute("SAVEPOINT s; SELECT 1 / 0")
    waiting(cluster, ROW).result()
    assert last_words(idler) == CLOSED


def test_while_its_waiters_time_out_and_try_again(cluster):
    cluster.set_policy(blocker_timeout="600ms")
    idler = holding(cluster, ROW)
    retry = f"""DO $$ BEGIN LOOP
        BEGIN {ROW}; RETURN; EXCEPTION WHEN lock_not_available THEN END;
    END LOOP; END $$"""
    waiting(cluster, retry, options="-c lock_timeout=250").result()
    assert last_words(idler) == CLOSED


def test_those_that_are_spared(cluster):
    cluster.set_policy(rules=[{"tags": {"job": "vip"}, "exempt": True}])
    sessions, waiters = [], []

    def case(held, wanted=None, **parameters):
        table = f"t{len(sessions)}"
        cluster.sql(f"CREATE TABLE {table} (); ALTER TABLE {table} OWNER TO app")
        sessions.append(holding(cluster, held.format(table), **parameters))
        if wanted:
            waiters.append(waiting(cluster, wanted.format(table)))

    case("LOCK {}")
    case("TABLE {}", "ALTER TABLE {} ADD c int")
    case("LOCK {}", "BEGIN; LOCK {} IN ACCESS SHARE MODE; COMMIT")
    case("LOCK {}", "CREATE VIEW v AS TABLE {}")
    case("SELECT pg_advisory_xact_lock(1)", "SELECT pg_advisory_xact_lock(1)")
    case("SET idle_in_transaction_session_timeout = 0; LOCK {}", "TABLE {}")
    case("LOCK {}", "TABLE {}", options="-c idle_in_transaction_session_timeout=0")
    case("LOCK {}", "TABLE {}", **BYPASS)
    case("LOCK {} /*job=vip*/", "TABLE {}")
    cluster.set_policy(rules=[{"tags": {"job": ["vip", "other"]}, "exempt": True}])
    running = holding(cluster, ROW)
    asleep = Background(running, "SELECT pg_sleep(60)")
    waiters.append(waiting(cluster, ROW))

    outlast(cluster)
    assert len(closed_pids(cluster)) == 2
    assert not asleep.done()
    running.cancel()
    asleep.error()
    for session in sessions:
        session.execute("COMMIT")
    for waiter in waiters:
        waiter.result()


MUTEX = "SELECT FROM t WHERE id = 1 FOR UPDATE"


def test_a_row_that_is_a_mutex_is_spared_until_another_statement_waits(cluster):
    first = holding(cluster, MUTEX)
    first.execute("SELECT 'a keepalive'")
    pid, second = first.info.backend_pid, waiting(cluster, MUTEX)
    wait_until(lambda: cluster.view("events", pid=pid))
    outlast(cluster)
    assert [event["outcome"] for event in cluster.view("events", pid=pid)] == ["warned"]
    assert not second.done()
    waiting(cluster, ROW).result()
    second.result()
    assert last_words(first) == CLOSED


@pytest.mark.parametrize(
    ("wanted", "client"),
    [
        (MUTEX, {"user": SUPERUSER}),
        (MUTEX, {"application_name": "other"}),
        ("SELECT n FROM t FOR UPDATE", {}),
    ],
)
def test_a_row_is_no_mutex_for_another_client_or_statement(cluster, wanted, client):
    idler = holding(cluster, MUTEX)
    waiting(cluster, wanted, **client).result()
    assert last_words(idler) == CLOSED


def test_a_role_without_an_idle_timeout_is_spared(cluster):
    cluster.sql("CREATE ROLE patient LOGIN IN ROLE app")
    cluster.sql("ALTER ROLE patient SET idle_in_transaction_session_timeout = 0")
    idler, waiter = holding(cluster, ROW, user="patient"), waiting(cluster, ROW)
    outlast(cluster)
    idler.execute("COMMIT")
    waiter.result()


def test_a_copy_that_waits_for_its_client_is_running(cluster):
    loader = holding(cluster, "LOCK t")
    with loader.cursor().copy("COPY t FROM STDIN") as copy:
        reader = waiting(cluster, "TABLE t")
        outlast(cluster)
        copy.write_row((3, 0))
    loader.execute("COMMIT")
    assert len(reader.result()) == 3


def test_a_transaction_that_keeps_working_is_not_idle(cluster):
    cluster.set_policy(blocker_timeout="1s")
    worker = holding(cluster, ROW)
    waiter = waiting(cluster, ROW)
    canary = holding(cluster, "UPDATE t SET n = 1 WHERE id = 2")
    later = waiting(cluster, "UPDATE t SET n = 1 WHERE id = 2")
    wait_until(lambda: worker.execute("SHOW work_mem") and later.done())
    worker.execute("COMMIT")
    waiter.result()
    assert last_words(canary) == CLOSED


def test_warn_mode_warns_once(cluster):
    cluster.set_policy(protect="warn")
    idler = holding(cluster, ROW)
    told, waiter = notices(idler), waiting(cluster, ROW)
    wait_until(lambda: cluster.view("guards", guard="locks", warned=1))
    other = holding(cluster, "UPDATE t SET n = 1 WHERE id = 2")
    waiting(cluster, "UPDATE t SET n = 1 WHERE id = 2")
    wait_until(lambda: cluster.view("events", pid=other.info.backend_pid))
    assert scalar(idler, "SELECT n FROM t WHERE id = 1") == 1
    idler.execute("COMMIT")
    waiter.result()
    [warning] = told
    assert warning["message_primary"].endswith("would have closed this connection")


def test_zero_is_never_and_a_reload_takes_hold(cluster):
    cluster.set_policy(
        [{"name": "b", "mode": "enforce", "max_blocking": "100ms"}],
        [{"budget": "b", "application_name": "canary"}],
        blocker_timeout=0,
    )
    idler, waiter = holding(cluster, ROW), waiting(cluster, ROW)
    outlast(cluster, application_name="canary")
    assert not waiter.done()
    cluster.set_policy(blocker_timeout="100ms")
    waiter.result()
    assert last_words(idler) == CLOSED
