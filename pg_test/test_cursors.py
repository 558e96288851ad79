"""A cursor, or a portal read in pieces, is one statement."""

import asyncio

import asyncpg
import pytest

from pg_test.harness import Background, hold_slot, scalar
from pg_test.one_budget import EVERYTHING, TAG, assert_refused, counters, govern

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
