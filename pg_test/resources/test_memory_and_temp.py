"""`max_memory` and `max_temp`: what holds for both."""

import re

import pytest

from pg_test.harness import Background, hold_slot, notices, scalar, wait_until
from pg_test.one_budget import RULE, TAG, budget, counters, govern, message
from pg_test.resources.hogs import (
    IN_ORDER,
    MEGABYTE,
    OUT_OF_MEMORY,
    PARALLEL,
    TOO_MANY_FILES,
    connect_for,
    sorting,
    stopped,
    wide_rows,
)

SQLSTATES = {"memory": OUT_OF_MEMORY, "temp": TOO_MANY_FILES}

pytestmark = pytest.mark.parametrize("resource", SQLSTATES)


@pytest.fixture
def connect(cluster, resource):
    return lambda: connect_for(resource, cluster.connect())


def limit(cluster, resource, size="40MB", rule=RULE, **more):
    govern(cluster, rule, **{f"max_{resource}": size}, **more)


def holding(cluster, connection, megabytes, tag=TAG):
    return hold_slot(cluster, tag, connection, sorting(megabytes, then="{block}"))


def test_a_statement_over_the_limit_is_stopped(cluster, resource, connect):
    limit(cluster, resource)
    app, key = connect(), f"max_{resource}"
    error = stopped(app, sorting(300))
    assert (error.sqlstate, error.message_primary) == (SQLSTATES[resource], message(key))
    assert re.search(r"The statement held [\d.]+ MB of .* the limit is 40 MB", error.message_detail)
    assert "Retrying will not help" in error.message_hint
    [event] = cluster.view("events")
    assert (event["budget"], event["reason"], event["outcome"]) == ("b", key, "cancelled")
    assert event["threshold"] == 40 * MEGABYTE < event["value"] < 80 * MEGABYTE
    assert counters(cluster, key, "cancelled", "running") == (40 * MEGABYTE, 1, 0)

    assert scalar(app, f"{sorting(20)} {TAG}") == 1
    assert scalar(app, sorting(60)) == 1


def test_the_largest_is_stopped_even_while_it_waits(cluster, resource, connect):
    limit(cluster, resource, "60MB")
    with holding(cluster, connect(), 5) as small, holding(cluster, connect(), 40) as large:
        assert scalar(connect(), f"{sorting(30)} {TAG}") == 1
        error = large.statement.error()
        assert error.sqlstate == SQLSTATES[resource]
        assert "Retry when" in error.diag.message_hint
    assert small.statement.join() is None


def test_each_bucket_has_its_own_limit(cluster, resource, connect):
    limit(cluster, resource, rule={"budget": "b", "each": "tags.tenant"})
    with holding(cluster, connect(), 30, "/*tenant=1*/") as first:
        assert scalar(connect(), f"{sorting(25)} /*tenant=2*/") == 1
        assert not first.statement.done()
        assert scalar(connect(), f"{sorting(25)} /*tenant=1*/") == 1
        assert 'The bucket is that of "1"' in first.statement.error().diag.message_detail


def test_a_new_limit_stops_a_statement_that_no_longer_grows(cluster, resource, connect):
    with holding(cluster, connect(), 30) as held:
        [row] = cluster.view("activity", pid=held.pid)
        assert 25 * MEGABYTE < row[f"{resource}_bytes"] < 40 * MEGABYTE
        assert row["temp_bytes" if resource == "memory" else "memory_bytes"] < 10 * MEGABYTE
        limit(cluster, resource, "20MB")
        assert held.statement.error().sqlstate == SQLSTATES[resource]


def test_warn_mode_warns_once_and_stops_nothing(cluster, resource, connect):
    limit(cluster, resource, "10MB", mode="warn")
    app = connect()
    told = notices(app)
    assert scalar(app, f"{sorting(60)} {TAG}") == 1
    assert [it["message_primary"] for it in told] == [message(f"max_{resource}")]
    assert counters(cluster, "warned", "cancelled", "paused") == (1, 0, 0)


def test_a_warning_does_not_spare_a_statement_from_another_budget(cluster, resource, connect):
    key = f"max_{resource}"
    cluster.set_policy(
        [budget("trial", mode="warn", **{key: "10MB"}), budget(**{key: "40MB"})],
        [{"budget": "trial"}, RULE],
    )
    assert stopped(connect(), sorting(300)).message_primary == message(key)
    assert counters(cluster, "warned", of="trial") == (1,)


def test_what_the_connection_held_before_does_not_count(cluster, resource, connect):
    limit(cluster, resource)
    app = connect()
    app.execute(f"BEGIN; DECLARE earlier CURSOR FOR {sorting(60)}; FETCH earlier")
    again = f"DO $$ BEGIN FOR n IN 1..4 LOOP PERFORM FROM ({sorting(20)}) it; END LOOP; END $$"
    app.execute(f"{again} {TAG}")
    assert stopped(app, sorting(300)).sqlstate == SQLSTATES[resource]


def test_a_handler_cannot_keep_what_it_was_stopped_for(cluster, resource, connect):
    limit(cluster, resource)
    swallow = f"BEGIN PERFORM FROM ({sorting(300)}) it; EXCEPTION WHEN {{}} THEN NULL; END"
    assert (
        stopped(connect(), f"DO $$ {swallow.format('OTHERS')} $$").sqlstate == SQLSTATES[resource]
    )

    nap = "BEGIN PERFORM pg_sleep(60); EXCEPTION WHEN query_canceled THEN NULL; END"
    clinging = (
        f"DO $$ DECLARE kept CURSOR FOR {sorting(30)}; one int; BEGIN OPEN kept; "
        f"FETCH kept INTO one; {nap}; {nap}; PERFORM pg_sleep(60); END $$ {TAG}"
    )
    statement = Background(connect(), clinging)
    asleep = "SELECT wait_event = 'PgSleep' FROM pg_stat_activity WHERE pid = %s"
    wait_until(lambda: cluster.scalar(asleep, [statement.pid]))
    limit(cluster, resource, "20MB")
    assert statement.error().sqlstate == SQLSTATES[resource]


def test_a_handler_that_lets_go_may_carry_on(cluster, resource, connect):
    limit(cluster, resource)
    connect().execute(
        f"DO $$ BEGIN BEGIN PERFORM FROM ({sorting(300)}) it; "
        f"EXCEPTION WHEN query_canceled THEN NULL; END; "
        f"PERFORM FROM ({sorting(20)}) it; END $$ {TAG}"
    )


def test_a_victim_that_is_stuck_on_its_client_does_not_shield_the_rest(cluster, resource, connect):
    limit(cluster, resource, "1GB")
    stuck = connect()
    # One row that no socket has room for.
    stuck.pgconn.send_query(f"{sorting(45, then='repeat(wide, 20000)')} {TAG}".encode())
    writing = "SELECT wait_event = 'ClientWrite' FROM pg_stat_activity WHERE pid = %s"
    wait_until(lambda: cluster.scalar(writing, [stuck.info.backend_pid]))
    [row] = cluster.view("activity", pid=stuck.info.backend_pid)
    limit(cluster, resource, f"{row[f'{resource}_bytes'] + 15 * MEGABYTE}B")
    error = stopped(connect(), sorting(300))
    assert error.sqlstate == SQLSTATES[resource]
    assert float(re.findall(r"held ([\d.]+) MB", error.message_detail)[0]) < 40
    assert counters(cluster, "paused") == (1,)


def test_workers_and_utility_statements_count(cluster, resource, connect):
    cluster.sql(
        f"CREATE TABLE wide AS SELECT * FROM {wide_rows(60)}; ALTER TABLE wide OWNER TO app;"
        "ANALYZE wide"
    )
    limit(cluster, resource)
    app = connect()
    app.execute(f"{PARALLEL}; SET parallel_leader_participation = off")
    app.execute(f"SET maintenance_work_mem = '{'1GB' if resource == 'memory' else '1MB'}'")
    sort = f"SELECT count(*) FROM (SELECT * FROM wide {IN_ORDER} OFFSET 0) sorted"
    join = "SELECT count(*) FROM wide a JOIN wide b USING (wide)"
    app.execute("SET enable_mergejoin = off")
    for query, node in ((sort, "Gather Merge"), (join, "Parallel Hash")):
        assert node in str(app.execute(f"EXPLAIN {query}").fetchall())
        assert stopped(app, query).sqlstate == SQLSTATES[resource], query
    index = "CREATE INDEX ON wide (left(wide, 480), right(wide, 480))"
    for utility in (index, f"CREATE TABLE copied AS {sorting(60)}"):
        assert stopped(app, utility).sqlstate == SQLSTATES[resource], utility

    # What the workers share counts once.
    limit(cluster, resource, "150MB" if resource == "memory" else "250MB")
    assert scalar(app, f"{join} {TAG}") == 60_000
