"""`max_connections` and the `connections` guard."""

import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from pg_test.harness import SUPERUSER, USER, scalar, wait_until

APP = {"budget": "pool", "username": USER}


def pool(limit, mode="enforce"):
    return [{"name": "pool", "mode": mode, "max_connections": limit}]


def log_in(cluster, user=USER, **parameters):
    """A connection, or None if we refused it."""
    try:
        return cluster.connect(user, **parameters)
    except psycopg.OperationalError as error:
        if "Traffic Control" not in str(error):
            raise
        return None


def log_in_many(cluster, tries, user=USER, **parameters):
    return [found for _ in range(tries) if (found := log_in(cluster, user, **parameters))]


def messages_at_login(cluster, **parameters):
    """The severity, SQLSTATE, message and detail of each notice and error, which libpq hides."""
    pairs = {"user": USER, "database": "postgres", **parameters}.items()
    body = b"".join(f"{key}\0{value}\0".encode() for key, value in pairs) + b"\0"
    found = []
    with socket.create_connection((cluster.host, cluster.port)) as client:
        client.sendall(struct.pack("!II", len(body) + 8, 3 << 16) + body)
        with client.makefile("rb") as answers:
            while (kind := answers.read(1)) not in (b"", b"Z"):
                content = answers.read(struct.unpack("!I", answers.read(4))[0] - 4)
                if kind in (b"E", b"N"):
                    fields = {part[:1]: part[1:] for part in content.decode().split("\0")}
                    found.append(tuple(fields[code] for code in "SCMD"))
    return found


def wait_for_clients(cluster, count):
    others = "pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
    wait_until(lambda: cluster.scalar(f"SELECT count(*) FROM {others}") == count, "clients to go")


def test_one_more_is_refused_and_older_connections_count(cluster):
    older = [cluster.connect() for _ in range(3)]
    cluster.set_policy(pool(2), [APP])
    assert messages_at_login(cluster) == [
        (
            "FATAL",
            "53300",
            'Traffic Control: budget "pool" exceeded max_connections',
            "3 connections are open; the limit is 2.",
        )
    ]
    assert [scalar(connection, "SELECT 1") for connection in older] == [1, 1, 1]
    [event] = cluster.view("events", budget="pool", outcome="refused", reason="max_connections")
    assert (event["username"], event["value"], event["threshold"]) == (USER, 3, 2)
    assert cluster.budget("pool")["refused"] == 1

    cluster.set_policy(pool(5), [APP])
    assert len(log_in_many(cluster, 4)) == 2


def test_exactly_the_limit_wins_a_race(cluster):
    cluster.set_policy(pool(7), [APP])
    for _ in range(3):
        with ThreadPoolExecutor(30) as threads:
            winners = [it for it in threads.map(lambda _: log_in(cluster), range(30)) if it]
        assert len(winners) == 7
        for connection in winners:
            connection.close()
        wait_for_clients(cluster, 0)


def test_no_way_out_keeps_a_place(cluster):
    cluster.set_policy(pool(1), [APP])

    def cut_off():
        with socket.socket(fileno=socket.dup((it := cluster.connect()).fileno())) as raw:
            it.execute("BEGIN; CREATE TEMP TABLE t ()")
            raw.shutdown(socket.SHUT_RDWR)

    def terminate():
        it = cluster.connect()
        cluster.sql("SELECT pg_terminate_backend(%s, 10000)", [it.info.backend_pid])

    def fail(**parameters):
        with pytest.raises(psycopg.OperationalError, match="nonesuch"):
            cluster.connect(**parameters)

    for leave in (
        lambda: cluster.connect().close(),
        cut_off,
        terminate,
        lambda: fail(dbname="nonesuch"),
        lambda: fail(options="-c nonesuch=1"),
        lambda: fail(options="-c search_path=public -c role=nonesuch"),
    ):
        leave()
        wait_for_clients(cluster, 0)
        [only] = log_in_many(cluster, 2)
        only.close()
        wait_for_clients(cluster, 0)


def test_each_gives_every_value_its_own_limit(cluster):
    cluster.set_policy(pool(2), [{"budget": "pool", "each": "application_name"}])
    first, second = (log_in_many(cluster, 3, application_name=name) for name in "ab")
    assert (len(first), len(second)) == (2, 2)
    assert [event["key"] for event in cluster.view("events")] == ["a", "b"]
    first[0].execute("SET application_name = c")
    assert log_in(cluster, application_name="a") is None


def test_the_rules_that_a_login_can_match(cluster):
    cluster.sql("CREATE ROLE team; CREATE ROLE ann LOGIN IN ROLE team")
    cluster.sql("CREATE ROLE bob LOGIN IN ROLE team")
    held = [cluster.connect("ann")]
    for rule, is_refused in (
        ({"member_of": "team"}, True),
        ({"database": "postgres", "remote_address": "127.0.0.0/8"}, True),
        ({"username": "bob"}, False),
        ({"tags": {"job": "report"}}, False),
        ({"command": "SELECT"}, False),
    ):
        cluster.set_policy(pool(1), [{"budget": "pool", **rule}])
        newcomer = log_in(cluster, "bob")
        assert (newcomer is None) == is_refused, rule
        warning = cluster.view("rules")[0]["warning"] or ""
        assert ("no login can match" in warning) == bool({"tags", "command"} & set(rule))
        if newcomer:
            newcomer.close()
        wait_for_clients(cluster, len(held))


def test_who_is_never_refused(cluster):
    cluster.sql("CREATE ROLE free LOGIN; ALTER ROLE free SET traffic_control.bypass = on")
    rules = [{"budget": "pool", "database": "postgres"}, {"application_name": "x", "exempt": True}]
    cluster.set_policy(pool(0), rules)
    assert log_in(cluster) is None
    assert log_in(cluster, "free")
    assert log_in(cluster, SUPERUSER)
    assert log_in(cluster, application_name="x")
    cluster.set_policy(pool(0), rules, enabled=False)
    assert log_in(cluster)


def test_warn_mode_lets_it_in(cluster, app):
    cluster.set_policy(pool(1, "warn"), [APP])
    [(severity, code, text, _)] = messages_at_login(cluster)
    assert (severity, code) == ("WARNING", "01000")
    assert text.endswith("exceeded max_connections")
    assert (cluster.budget("pool")["warned"], cluster.budget("pool")["refused"]) == (1, 0)


def test_the_guard_keeps_the_last_slots_from_a_leak(make_cluster):
    # 40 slots are unreserved, and the harness has one of them.
    cluster = make_cluster({"max_connections": 43, "traffic_control.protect": "on"})
    leaked = log_in_many(cluster, 38, application_name="leak")
    assert len(leaked) == 37
    [(severity, code, text, detail)] = messages_at_login(cluster, application_name="leak")
    assert (severity, code) == ("FATAL", "53300")
    assert text == "Traffic Control: the connections guard refused this connection"
    assert "37 of the 40" in detail
    assert cluster.view("guards", guard="connections")[0]["actions"] == 2
    assert len(cluster.view("events", budget=None, reason="connections", outcome="refused")) == 2
    wait_for_clients(cluster, 37)
    with cluster.connect(application_name="web"), cluster.connect(application_name="cron"):
        cluster.connect_superuser(application_name="leak").close()
    wait_for_clients(cluster, 37)

    cluster.set_policy(protect="warn")
    [(severity, _, text, _)] = messages_at_login(cluster, application_name="leak")
    assert (severity, "would have refused" in text) == ("WARNING", True)
    cluster.sql("SELECT traffic_control.reset()")
    assert cluster.view("guards", guard="connections", actions=0, warned=0, last_at=None)


def test_the_guard_leaves_a_server_that_is_evenly_full(make_cluster):
    cluster = make_cluster({"max_connections": 13, "traffic_control.protect": "on"})
    cluster.sql("CREATE ROLE other LOGIN")
    held = log_in_many(cluster, 4, "other") + log_in_many(cluster, 5)
    assert len(held) == 9


def test_the_guard_counts_by_user_when_no_name_holds_half(make_cluster):
    cluster = make_cluster({"max_connections": 13, "traffic_control.protect": "on"})
    cluster.sql("CREATE ROLE other LOGIN")
    held = [cluster.connect(application_name=name) for name in "abababab"]
    [(severity, code, _, detail)] = messages_at_login(cluster, application_name="c")
    assert (severity, code) == ("FATAL", "53300")
    assert detail.startswith("This user holds 8 of the 10")
    # A name changes nothing about the count by user, so it closes no connection.
    held.pop().close()
    wait_for_clients(cluster, 7)
    nameless, other = cluster.connect(), cluster.connect("other")
    nameless.execute("SET application_name = c")
    assert scalar(nameless, "SELECT 1") == scalar(other, "SELECT 1") == 1


def test_refused_clients_that_retry_leave_the_kept_slots_free(make_cluster):
    cluster = make_cluster({"max_connections": 103, "traffic_control.protect": "on"})
    cluster.sql(f"CREATE ROLE web LOGIN PASSWORD 'web'; ALTER ROLE {USER} PASSWORD 'leak'")
    leaked = [cluster.connect(application_name="leak") for _ in range(94)]
    hba = f"local all all trust\nhost all {SUPERUSER} all trust\nhost all all all scram-sha-256\n"
    cluster.write_file("pg_hba.conf", hba)
    cluster.reload()
    is_over, refusals = threading.Event(), []

    def try_login(user, name):
        try:
            return cluster.connect(user, password=name, application_name=name)
        except psycopg.OperationalError as error:
            refusals.append(str(error))
            return None

    def leak():
        while not is_over.is_set():
            try_login(USER, "leak")

    with ThreadPoolExecutor(16) as threads:
        try:
            for _ in range(16):
                threads.submit(leak)
            wait_until(lambda: sum("Traffic Control" in it for it in refusals) >= 16, "refusals")
            served = 0
            for _ in range(30):
                if connection := try_login("web", "web"):
                    served += connection.pgconn.used_password
                    connection.close()
        finally:
            is_over.set()
    print(f"{served} of 30 logins beside {len(leaked)} leaked connections")
    assert served >= 20


@pytest.mark.parametrize(
    "naming", ["SET application_name = a", "SELECT set_config('application_name', 'a', false)"]
)
def test_a_nameless_connection_is_checked_when_it_is_first_named(cluster, naming):
    cluster.set_policy(pool(1), [{"budget": "pool", "application_name": "a"}])
    first, second, renamed = (cluster.connect() for _ in range(3))
    first.execute(naming)
    assert log_in(cluster, application_name="a") is None

    second.execute("BEGIN; SET LOCAL application_name = a; COMMIT")
    second.execute("BEGIN; SET application_name = a; ROLLBACK")
    assert scalar(second, "SELECT 1") == 1
    with pytest.raises(psycopg.errors.TooManyConnections):
        second.execute(naming)
    assert second.closed

    renamed.execute("SET application_name = b")
    renamed.execute(naming)
    assert scalar(renamed, "SELECT 1") == 1


def test_a_first_name_closes_nothing_for_a_limit_on_the_user(cluster):
    older = [cluster.connect() for _ in range(3)]
    cluster.set_policy(pool(1), [APP])
    older[0].execute("SET application_name = a")
    assert scalar(older[0], "SELECT 1") == 1
