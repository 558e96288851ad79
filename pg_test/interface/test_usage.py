"""The usage view: who is using the server, with or without rules.

reset() leaves usage alone, so each test has a server of its own.
"""

import time
from itertools import takewhile

import psycopg
import pytest
from psycopg.types.json import Jsonb

from pg_test.docs.examples import Reader
from pg_test.harness import Background, attempt, scalar, wait_until
from pg_test.one_budget import kernel_cpu_ms

LATER_KINDS = ("query_id", "remote_address", "database")
HEAVY = "SELECT count(*) FROM generate_series(1, 200000)"
ENDLESS = "SELECT count(*) FROM generate_series(1, 100000) a, generate_series(1, 100000) b"


@pytest.fixture
def server(make_cluster):
    return make_cluster()


def tag_row(server, key, value):
    [row] = server.view("usage", kind="tag", key=key, value=value)
    return row


def test_the_heaviest_comes_first_before_any_rule_exists(server):
    web, worker = (server.connect(application_name=name) for name in ("web", "worker"))
    web.execute(f"{HEAVY} /*route='/cart'*/")
    before = kernel_cpu_ms(worker.info.backend_pid)
    for _ in range(15):
        worker.execute(f"{HEAVY} /*job='report'*/")
    by_kernel = kernel_cpu_ms(worker.info.backend_pid) - before

    usage = list(takewhile(lambda row: row["kind"] not in LATER_KINDS, server.view("usage")))
    assert [row["used_ms"] for row in usage] == sorted((r["used_ms"] for r in usage), reverse=True)
    assert [(row["kind"], row["key"], row["value"], row["rule"]) for row in usage[:3]] == [
        ("username", "username", "app", {"username": "app"}),
        ("tag", "job", "report", {"tags": {"job": "report"}}),
        ("application_name", "application_name", "worker", {"application_name": "worker"}),
    ]
    report = usage[1]
    assert report["statements"] == 15
    assert report["used_ms"] == pytest.approx(by_kernel, rel=0.2, abs=20)
    assert 50 < report["share"] < 100
    assert 0 < report["server_share"] < 100
    assert sum(row["share"] for row in usage if row["kind"] == "username") == pytest.approx(100)


def test_waiting_is_elapsed_time_but_not_cpu(server):
    server.connect().execute("SELECT pg_sleep(0.3) /*job=nap*/")
    row = tag_row(server, "job", "nap")
    assert row["wall_ms"] >= 300
    assert row["used_ms"] < 100


def test_cheap_statements_are_sampled_in_proportion(server):
    for name in ("a", "b"):
        server.write_file(f"{name}.sql", f"SELECT 1 /*job={name}*/;")
    scripts = ("-f", "data/a.sql@3", "-f", "data/b.sql@1")
    server.run("pgbench", "-n", "-t", "40000", "--random-seed=1", *scripts)
    counts = [tag_row(server, "job", name)["statements"] for name in ("a", "b")]
    assert sum(counts) == pytest.approx(40_000, rel=0.1)
    assert counts[0] / sum(counts) == pytest.approx(0.75, abs=0.15)


def test_tags_with_endless_values_crowd_out_nothing(server):
    app = server.connect()
    app.execute(f"{HEAVY} /*job=early,order=heavy*/")
    app.execute("SELECT count(*) FROM generate_series(1, 3000000) /*order=heavy*/")
    # Slow enough for each to be entered, not sampled.
    for n in range(300):
        tags = f"job=flood,order={n},traceparent='00-{n:032x}-01',once_{n}=1"
        app.execute(f"SELECT pg_sleep(0.002) /*{tags}*/")

    assert tag_row(server, "job", "early")["statements"] == 1
    assert tag_row(server, "job", "flood")["statements"] == 300
    assert tag_row(server, "order", "heavy")["statements"] == 2
    assert server.view("usage", key="traceparent") == []
    assert len(server.view("usage", key="order")) <= 32
    assert len({row["key"] for row in server.view("usage", kind="tag")}) <= 64


def test_the_rule_of_each_row_matches_its_statements(server):
    server.sql('CREATE ROLE "Zoë O\'Neil" LOGIN')
    server.sql('CREATE DATABASE "Shop 2"')
    client = server.connect("Zoë O'Neil", dbname="Shop 2", application_name='my "app" + \\')
    statement = f"{HEAVY} /*route='%2Fa+b%2F%3Aid',team%20name='caf%C3%A9'*/"
    client.execute(statement)
    usage = [row for row in server.view("usage") if row["kind"] != "remote_address"]
    [user] = [row for row in usage if row["value"] == "Zoë O'Neil"]
    ours = [row for row in usage if row["used_ms"] == user["used_ms"]]
    narrowest_first = ["tag", "tag", "application_name", "username", "query_id", "database"]
    assert [row["kind"] for row in ours] == narrowest_first
    for row in ours:
        closed = {"name": "closed", "mode": "enforce", "max_concurrency": 0}
        server.set_policy([closed], [{"budget": "closed", **row["rule"]}])
        assert attempt(client, statement), row
        assert not attempt(server.connect(), "SELECT 1"), row


def test_the_rule_of_an_address_matches_its_clients(server):
    over_tcp, local = server.connect(), server.connect(host=str(server.directory))
    clients = {"127.0.0.1": over_tcp, "local": local}
    for address, client in clients.items():
        client.execute(HEAVY)
        assert server.view("usage", kind="remote_address", value=address)
    for row in server.view("usage", kind="remote_address"):
        closed = {"name": "closed", "mode": "enforce", "max_concurrency": 0}
        server.set_policy([closed], [{"budget": "closed", **row["rule"]}])
        refused = [address for address, client in clients.items() if attempt(client, "SELECT 1")]
        assert refused == [row["value"]]


def test_peak_concurrency_is_the_most_that_ran_at_once(server):
    clients = [server.connect() for _ in range(4)]
    for client in clients:
        client.execute("SELECT pg_sleep(0.01) /*job=in_turn*/")
    server.sql("SELECT pg_advisory_lock(1)")
    statement = "SELECT pg_advisory_xact_lock_shared(1), pg_sleep(0.01) /*job=together*/"
    running = [Background(client, statement) for client in clients]
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    wait_until(lambda: server.scalar(waiting) == 4, "all four to wait")
    server.sql("SELECT pg_advisory_unlock(1)")
    for each in running:
        each.result()
    assert tag_row(server, "job", "in_turn")["peak_concurrency"] == 1
    assert tag_row(server, "job", "together")["peak_concurrency"] == 4


def test_a_value_too_long_to_keep_has_no_rule(server):
    server.connect().execute(f"{HEAVY} /*note='{'日' * 200}'*/")
    [row] = server.view("usage", key="note")
    assert set(row["value"]) <= {"日", "…"}
    assert row["rule"] is None


def test_a_runaway_shows_while_it_runs_and_once_after_it_is_cancelled(server):
    client = server.connect()
    runaway = Background(client, f"{ENDLESS} /*job=runaway*/")
    [running] = wait_until(lambda: server.view("usage", value="runaway"), "the runaway to show")
    assert running["rule"] == {"tags": {"job": "runaway"}}
    client.cancel()
    assert isinstance(runaway.error(), psycopg.errors.QueryCanceled)
    ended = tag_row(server, "job", "runaway")
    assert ended["statements"] == 1
    assert ended["used_ms"] == pytest.approx(
        kernel_cpu_ms(client.info.backend_pid), rel=0.2, abs=30
    )


def test_the_share_now_is_that_of_statements_still_running_and_falls_with_a_throttle(server):
    clients = [server.connect() for _ in range(4)]
    hogs = [
        Background(client, f"{ENDLESS} /*{'padding ' * 300}*/ /*job=hog*/") for client in clients
    ]

    def kernel():
        return sum(kernel_cpu_ms(it.info.backend_pid) for it in clients), time.monotonic()

    def hog():
        return tag_row(server, "job", "hog")

    wait_until(lambda: server.view("usage", value="hog", peak_concurrency=4), "the hogs to show")
    cpus, readings = server.status()["cpus"], []

    def agreement():
        """Both figures, once the kernel's has covered the column's five seconds and they agree."""
        (cpu, now), row = kernel(), hog()
        readings.append((cpu, now))
        if earlier := [it for it in readings if it[1] <= now - 5]:
            by_kernel = (cpu - earlier[-1][0]) / (10 * cpus * (now - earlier[-1][1]))
            if row["server_share_now"] == pytest.approx(by_kernel, rel=0.2):
                return row, by_kernel
        return None

    saturated, by_kernel = wait_until(agreement, "usage to agree with the kernel")
    assert saturated["statements"] == 0

    [query] = server.view("usage", kind="query_id")[:1]
    assert query["query"].startswith("SELECT count(*) FROM generate_series(?, ?) a")
    limit = Jsonb({"server_share": by_kernel / 20, "burst_limit": "10ms"})
    server.sql("SELECT traffic_control.throttle(%s, %s)", [Jsonb(query["rule"]), limit])
    wait_until(lambda: hog()["server_share_now"] < by_kernel / 3, "the share to fall", timeout=10)
    assert hog()["peak_server_share"] >= 0.99 * saturated["server_share_now"]
    for client, running in zip(clients, hogs, strict=True):
        client.cancel()
        assert isinstance(running.error(), psycopg.errors.QueryCanceled)
    assert (hog()["statements"], hog()["peak_concurrency"]) == (4, 4)


def test_wal_and_reads_are_what_postgres_counts(server):
    server.sql("CREATE TABLE wide (text text) WITH (autovacuum_enabled = off)")
    server.sql("GRANT ALL ON wide TO app")

    def explained(statement):
        options = "ANALYZE, WAL, BUFFERS, TIMING OFF, FORMAT JSON"
        return scalar(server.connect(), f"EXPLAIN ({options}) {statement}")[0]["Plan"]

    fill = "INSERT INTO wide SELECT repeat('x', 500) FROM generate_series(1, 20000) /*job=fill*/"
    wal = explained(fill)["WAL Bytes"]
    assert tag_row(server, "job", "fill")["wal_bytes"] == pytest.approx(wal, rel=0.05)
    server.restart()
    read = 8192 * explained("SELECT count(*) FROM wide /*job=scan*/")["Shared Read Blocks"]
    assert read > 10_000_000
    assert tag_row(server, "job", "scan")["read_bytes"] == pytest.approx(read, rel=0.1)


def test_the_page_on_choosing_numbers(server):
    shop = server.connect(application_name="shop")
    shop.execute(f"{HEAVY}, pg_sleep(0.5) /*tenant=acme*/")
    recorded = "SELECT 1 FROM traffic_control.history(by => 'tags.tenant') WHERE statements > 0"
    wait_until(lambda: server.sql(recorded), "the recorder")
    with Reader(server, "docs/numbers.md") as reader:
        [(_, share, concurrency, *_)] = [row for row in reader.psql() if "acme" in row[0]]
        assert (float(share) > 0, concurrency) == (True, "1")
        server.set_policy(
            [{"name": "shop", "max_concurrency": 0}],
            [{"budget": "shop", "application_name": "shop"}],
        )
        shop.execute(HEAVY)
        assert [row[:3] for row in reader.psql()] == [["shop", "max_concurrency", "1"]]
