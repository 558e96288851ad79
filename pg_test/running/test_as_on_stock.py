"""What signals, pauses and stops must leave as it is on stock Postgres."""

import os
import signal

import psycopg
import pytest

from pg_test.harness import SUPERUSER, Background, scalar, wait_until
from pg_test.one_budget import RULE, TAG, counters, drop_socket, govern
from pg_test.running.endless import activity, cancel, paused
from pg_test.running.helpers import light_traffic

FILL = "INSERT INTO filled SELECT n, repeat('x', 500) FROM generate_series(1, {}) n"


def waits_in(cluster, statement, event):
    query = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event = %s"
    wait_until(lambda: statement.done() or cluster.sql(query, [statement.pid, event]), event)


def test_drop_database_waits_for_a_client_to_leave(cluster):
    cluster.sql("CREATE DATABASE doomed")
    inside = cluster.connect(dbname="doomed")
    govern(cluster, {**RULE, "username": SUPERUSER}, priority="low")
    with light_traffic(cluster):
        drop = Background(cluster.connect_superuser(), f"DROP DATABASE doomed {TAG}")
        with pytest.raises(TimeoutError):
            drop.join(1)
        inside.close()
        drop.result()


def test_pg_terminate_backend_waits_for_its_timeout(cluster, app):
    govern(cluster, {**RULE, "username": SUPERUSER}, wal_rate="1GB/s")
    pid = app.info.backend_pid
    os.kill(pid, signal.SIGSTOP)
    try:
        query = f"SELECT pg_terminate_backend({pid}, 1500) {TAG}"
        terminate = Background(cluster.connect_superuser(), query)
        terminate.result()
    finally:
        os.kill(pid, signal.SIGCONT)
    assert terminate.elapsed > 1.25


def test_vacuum_waits_for_a_reader_and_then_truncates(cluster, app):
    app.execute("CREATE TABLE filled (n int, filler text) WITH (autovacuum_enabled = off)")
    app.execute(f"{FILL.format(1000)}; DELETE FROM filled")
    reader = cluster.connect()
    reader.execute("BEGIN; LOCK filled IN ACCESS SHARE MODE")
    govern(cluster, wal_rate="1GB/s")
    vacuum = Background(app, f"VACUUM filled {TAG}")
    waits_in(cluster, vacuum, "VacuumTruncate")
    with pytest.raises(TimeoutError):
        vacuum.join(2)
    reader.execute("COMMIT")
    vacuum.result()
    assert scalar(app, "SELECT pg_relation_size('filled')") == 0


def test_nothing_pauses_with_the_lock_on_gins_pending_list(cluster, app):
    app.execute("CREATE TABLE tagged (tags int[]) WITH (autovacuum_enabled = off)")
    app.execute("CREATE INDEX gin ON tagged USING gin (tags) WITH (gin_pending_list_limit = 65536)")
    app.execute("INSERT INTO tagged SELECT ARRAY[n, -n] FROM generate_series(1, 50000) n")
    govern(cluster, wal_rate="100kB/s")
    clean = "PERFORM gin_clean_pending_list('gin')"
    endless = "LOOP INSERT INTO tagged VALUES ('{1}'); END LOOP"
    statement = paused(cluster, cluster.connect(), f"DO $$ BEGIN {clean}; {endless}; END $$")
    assert cluster.sql("SELECT 1 FROM pg_locks WHERE locktype = 'page'") == []
    cancel(cluster, statement)


def test_a_paused_scan_has_started_all_its_reads(make_cluster):
    cluster = make_cluster({"shared_buffers": "16MB", "autovacuum": False})
    if cluster.major < 18:
        pytest.skip("reads are asynchronous from Postgres 18")
    app = cluster.connect()
    app.execute(f"CREATE TABLE filled (n int, filler text); {FILL.format(200_000)}")
    app.execute("CREATE INDEX ON filled ((n % 30))")
    app.execute("SET enable_seqscan = off; SET enable_indexscan = off")
    app.execute("SET max_parallel_workers_per_gather = 0; SET effective_io_concurrency = 64")
    govern(cluster, read_rate="20MB/s")
    cluster.configure({"traffic_control.inject_fault": "pauses"})
    scan = Background(app, f"SELECT max(filler) FROM filled WHERE n % 30 = 0 {TAG}")
    # The wait event is read before and after, so that both are of one pause.
    state = "SELECT pg_stat_get_backend_wait_event(id) FROM pg_stat_get_backend_idset() id"
    state += f" WHERE pg_stat_get_backend_pid(id) = {scan.pid}"
    staged = "SELECT count(*) FROM pg_aios WHERE state = 'STAGED'"
    seen = []
    while not scan.done():
        before, count, after = (cluster.scalar(it) for it in (state, staged, state))
        if before == after == "TrafficControl":
            seen.append(count > 0)
    scan.result()
    assert seen
    assert sum(seen) <= len(seen) / 100


@pytest.mark.parametrize("later", ["with it", "after a sync", "while it runs", "never"])
def test_a_client_that_leaves_a_pipeline_loses_no_write(cluster, app, later):
    app.execute("CREATE TABLE written (n int)")
    govern(cluster, max_concurrency=2)
    cluster.sql("SELECT pg_advisory_lock(1)")
    client = cluster.connect()
    pipeline = client.pgconn
    pipeline.enter_pipeline_mode()
    pipeline.send_query_params(f"SELECT pg_advisory_xact_lock(1) {TAG}".encode(), [])
    if later != "with it":
        pipeline.pipeline_sync()
    if later in ("while it runs", "never"):
        cluster.wait_for_budget("b", running=1)
    if later != "never":
        pipeline.send_query_params(b"INSERT INTO written VALUES (1)", [])
        pipeline.pipeline_sync()
    cluster.wait_for_budget("b", running=1)
    drop_socket(client)
    if later == "never":
        cluster.wait_for_budget("b", running=0)
        return
    cluster.sql("SELECT pg_sleep(1.1)")
    assert counters(cluster, "running") == (1,)
    cluster.sql("SELECT pg_advisory_unlock(1)")
    wait_until(lambda: scalar(app, "SELECT count(*) FROM written") == 1)


def test_a_function_that_catches_a_stop_pauses_again(cluster, app):
    app.execute("CREATE TABLE one AS SELECT 1 AS n")
    govern(cluster, max_blocking="100ms")
    block = "BEGIN UPDATE one SET n = 2; LOOP END LOOP; EXCEPTION WHEN query_canceled THEN END"
    holder = Background(app, f"DO $$ BEGIN {block}; LOOP END LOOP; END $$ {TAG}")
    wait_until(lambda: cluster.scalar("SELECT xmax::text <> '0' FROM one"))
    Background(cluster.connect(), "UPDATE one SET n = 3").result()
    govern(cluster, server_share=0.01)
    activity(cluster, holder, state="paused")
    cancel(cluster, holder)


def test_a_program_of_copy_is_scheduled_as_usual(cluster):
    govern(cluster, {**RULE, "username": SUPERUSER}, priority="low")
    admin = cluster.connect_superuser()
    admin.execute("CREATE TABLE policies (policy int)")
    copy = "COPY policies FROM PROGRAM 'cut -d\" \" -f41 /proc/self/stat'"
    with light_traffic(cluster):
        admin.execute(f"{copy} {TAG}")
        admin.execute(f"DO $$ BEGIN FOR n IN 1..1000000 LOOP END LOOP; {copy}; END $$ {TAG}")
    assert admin.execute("TABLE policies").fetchall() == [(os.sched_getscheduler(0),)] * 2


def test_a_statement_pauses_only_for_a_resource_that_it_uses(cluster, app):
    app.execute("CREATE TABLE filled (n int, filler text)")
    app.execute(f"CREATE FUNCTION fill() RETURNS void LANGUAGE sql AS $${FILL.format(10)}$$")
    govern(cluster, wal_rate="100B/s")
    # So short that it ends before any pause, and leaves a minute of debt.
    for _ in range(10):
        cluster.sql("SELECT traffic_control.reset()")
        try:
            app.execute(f"SET statement_timeout = '1s'; SELECT fill() {TAG}")
            break
        except psycopg.errors.QueryCanceled:
            continue
    app.execute("RESET statement_timeout")
    before = counters(cluster, "paused")
    for _ in range(2):
        Background(app, f"SELECT 1 {TAG}").result()
    assert counters(cluster, "paused") == before
    writer = paused(cluster, cluster.connect(), "SELECT fill()")
    cancel(cluster, writer)


def test_a_write_that_pauses_at_its_start_outlasts_its_client(cluster, app):
    app.execute("CREATE TABLE filled (n int, filler text)")
    govern(cluster, wal_rate="100B/s")
    first = Background(app, f"{FILL.format(10)} {TAG}")
    wait_until(lambda: first.done() or counters(cluster, "paused") == (1,))
    before, client = counters(cluster, "paused"), cluster.connect()
    client.pgconn.send_query(f"{FILL.format(1)} {TAG}".encode())
    drop_socket(client)
    wait_until(lambda: counters(cluster, "paused") > before)
    govern(cluster)
    wait_until(lambda: cluster.scalar("SELECT count(*) FROM filled") == 11)
