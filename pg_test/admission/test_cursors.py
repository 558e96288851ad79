"""A cursor, or a portal read in pieces, is one statement."""

import asyncio

import asyncpg
import pytest
from psycopg.errors import QueryCanceled

from pg_test.harness import DATABASE, USER, Background, hold_slot, scalar
from pg_test.one_budget import EVERYTHING, SLOW_DRAIN, TAG, assert_refused, counters, debt, govern

NUMBERS = "SELECT generate_series(1, 10)"


def test_a_cursor_is_refused_at_declare(cluster, app):
    govern(cluster, max_concurrency=0)
    app.execute("BEGIN")
    assert_refused(app, "max_concurrency", f"DECLARE c CURSOR FOR {NUMBERS} {TAG}")


@pytest.mark.parametrize("hold", ["WITHOUT HOLD", "WITH HOLD"])
def test_later_pieces_are_never_refused(cluster, app, hold):
    govern(cluster, EVERYTHING, max_concurrency=1)
    app.execute(f"BEGIN; DECLARE c CURSOR {hold} FOR {NUMBERS}")
    assert scalar(app, "FETCH c") == 1
    assert counters(cluster, "running") == (0,)

    govern(cluster, EVERYTHING, max_concurrency=0)
    if hold == "WITH HOLD":
        app.execute("COMMIT")
    app.execute("MOVE 2 c")
    assert scalar(app, "FETCH c") == 4
    app.execute("CLOSE c")
    assert counters(cluster, "admitted", "refused", "running") == (1, 0, 0)


def test_a_piece_holds_a_slot_even_over_the_limit(cluster, app):
    govern(cluster, max_concurrency=1)
    cluster.sql("SELECT pg_advisory_lock(1)")
    app.execute("BEGIN")
    app.execute(f"DECLARE c CURSOR FOR SELECT pg_advisory_xact_lock(1) {TAG}")
    with hold_slot(cluster, TAG):
        fetch = Background(app, "FETCH c")
        cluster.wait_for_budget("b", running=2)
    assert_refused(cluster.connect(), "max_concurrency")
    cluster.sql("SELECT pg_advisory_unlock(1)")
    fetch.result()
    assert counters(cluster, "admitted", "running") == (2, 0)


@pytest.mark.parametrize("reader", ["FETCH ALL c", "COMMIT"])
def test_pieces_are_charged_by_the_tags_of_the_declare(cluster, app, reader):
    govern(cluster, measure="wall")
    app.execute("BEGIN")
    app.execute(f"DECLARE c CURSOR WITH HOLD FOR SELECT pg_sleep(0.2) {TAG}")
    app.execute(reader)
    assert cluster.budget("b")["used_ms"] >= 195


def test_tags_on_a_fetch_do_not_count(cluster, app):
    govern(cluster, max_concurrency=0)
    app.execute(f"BEGIN; DECLARE c CURSOR FOR {NUMBERS}")
    assert scalar(app, f"FETCH c {TAG}") == 1


def test_a_cursor_that_a_function_opened_is_not_admitted_again(cluster, app):
    govern(cluster, EVERYTHING)
    app.execute(f"BEGIN; DO $$ DECLARE c refcursor := 'c'; BEGIN OPEN c FOR {NUMBERS}; END $$")
    govern(cluster, EVERYTHING, max_concurrency=0)
    assert scalar(app, "FETCH c") == 1
    assert counters(cluster, "admitted") == (1,)


def test_interleaved_portals_are_admitted_once_and_charged_throughout(cluster):
    slow_numbers = f"SELECT n, pg_sleep(0.02) FROM generate_series(1, 5) n {TAG}"

    async def read():
        connection = await asyncpg.connect(
            host=cluster.host, port=cluster.port, user="app", database="postgres", ssl=False
        )
        async with connection.transaction():
            portals = [await connection.cursor(slow_numbers) for _ in range(2)]
            seen = [(await portal.fetchrow())[0] for portal in portals]
            govern(cluster, measure="wall", max_concurrency=0)
            seen += [(await portal.fetchrow())[0] for _ in range(4) for portal in portals]
        await connection.close()
        return seen

    govern(cluster, measure="wall", max_concurrency=1)
    assert asyncio.run(read()) == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert counters(cluster, "admitted", "refused", "running") == (2, 0, 0)
    assert cluster.budget("b")["used_ms"] >= 195


def test_a_portal_whose_first_run_is_a_move_is_admitted_there(cluster):
    async def move_then_fetch():
        connection = await asyncpg.connect(
            host=cluster.host, port=cluster.port, user=USER, database=DATABASE, ssl=False
        )
        try:
            async with connection.transaction():
                cursor = await connection.cursor(f"{NUMBERS} {TAG}")
                await cursor.forward(2)
                return (await cursor.fetchrow())[0]
        finally:
            await connection.close()

    govern(cluster)
    assert asyncio.run(move_then_fetch()) == 3
    assert counters(cluster, "admitted") == (1,)
    govern(cluster, max_concurrency=0)
    with pytest.raises(asyncpg.InsufficientResourcesError):
        asyncio.run(move_then_fetch())


def test_a_cursor_closed_early_does_not_make_its_pattern_look_cheap(cluster, app):
    declare = "DECLARE c CURSOR FOR SELECT generate_series(1, 100000000)"
    app.execute(f"BEGIN; {declare} {TAG}; MOVE 50000 c; COMMIT")
    govern(cluster, per_query_limit="500ms")
    app.execute("BEGIN")
    assert_refused(app, "per_query_limit", f"BEGIN; {declare} {TAG}")


NAPS = f"SELECT pg_sleep(0.1) FROM generate_series(1, 4) {TAG}"


@pytest.mark.parametrize("end", ["CLOSE c", "COMMIT", "ROLLBACK"])
def test_an_open_cursor_keeps_the_rest_of_its_estimate_in_the_debt(cluster, app, end):
    govern(cluster, measure="wall", burst_limit="1 h", **SLOW_DRAIN)
    declare = f"BEGIN; DECLARE c CURSOR FOR {NAPS}"
    app.execute(declare)
    app.execute("MOVE ALL c; COMMIT")
    cluster.sql("SELECT traffic_control.reset('b')")

    app.execute(declare)
    estimate = debt(cluster)
    assert estimate >= 390
    app.execute("FETCH c")
    assert debt(cluster) == pytest.approx(max(estimate, cluster.budget("b")["used_ms"]), abs=20)
    app.execute(end)
    assert debt(cluster) == pytest.approx(cluster.budget("b")["used_ms"], abs=20)


def test_closing_an_old_cursor_erases_no_debt_of_others(cluster, app):
    limits = {"measure": "wall", "burst_limit": "1 s"}
    govern(cluster, server_share=100, **limits)
    app.execute(f"BEGIN; DECLARE c CURSOR FOR SELECT generate_series(1, 30000000) {TAG}")
    app.execute("SELECT pg_sleep(0.6)")
    govern(cluster, **limits, **SLOW_DRAIN)
    cluster.connect().execute(f"SELECT pg_sleep(0.1) {TAG}")
    app.execute("CLOSE c")
    assert debt(cluster) > 90


def test_a_huge_cursor_keeps_out_another_but_not_the_work_on_its_rows(cluster, app):
    govern(cluster, server_share=10)
    declare = f"BEGIN; DECLARE c CURSOR FOR SELECT generate_series(1, 2000000000) {TAG}"
    app.execute("SET jit = off")
    app.execute(declare)
    assert_refused(cluster.connect(), "server_share", declare)
    app.execute(f"SELECT 1 {TAG}")


def test_a_warned_cursor_leaves_no_debt(cluster, app):
    govern(cluster, mode="warn", max_concurrency=0, **SLOW_DRAIN)
    app.execute("BEGIN")
    app.execute(f"DECLARE c CURSOR FOR SELECT generate_series(1, 500000) {TAG}")
    app.execute("MOVE ALL c")
    assert counters(cluster, "warned") == (1,)
    assert cluster.budget("b")["used_ms"] > 0
    assert debt(cluster) == 0


def test_cancel_after_stops_a_held_cursor_that_commits_by_itself(cluster, app):
    govern(cluster, cancel_after="50ms")
    with pytest.raises(QueryCanceled, match="cancel_after"):
        app.execute(f"DECLARE c CURSOR WITH HOLD FOR SELECT pg_sleep(600) {TAG}")


@pytest.mark.parametrize(
    "outer", ["EXECUTE p(fetch_and_catch())", "EXPLAIN SELECT fetch_and_catch()"]
)
def test_a_piece_whose_error_a_function_catches_frees_its_slot(cluster, app, outer):
    app.execute(
        """CREATE FUNCTION fetch_and_catch() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
        DECLARE c refcursor := 'c'; x int;
        BEGIN FETCH c INTO x; RETURN x; EXCEPTION WHEN division_by_zero THEN RETURN 0; END $$;
        PREPARE p(int) AS SELECT $1"""
    )
    govern(cluster, max_concurrency=1)
    app.execute("BEGIN")
    app.execute(f"DECLARE c CURSOR FOR SELECT 1 / n FROM generate_series(0, 1) n {TAG}")
    app.execute(outer)
    assert counters(cluster, "running") == (0,)
    app.execute(f"SELECT 1 {TAG}")
    assert counters(cluster, "admitted") == (2,)
