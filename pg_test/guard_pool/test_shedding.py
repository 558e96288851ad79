"""What is shed when one kind of request takes a pool, and what the application then gets."""

import time

import pytest

from benches.common.pooled import Route
from pg_test.harness import attempt, wait_until

from .shop import FLOOD, QUICK, SLOW_ID, Shop


def test_a_slow_route_is_shed_until_its_cause_goes(server, shop):
    mark = server.log_mark()
    shop.flood()
    shop.wait_until_protected()

    error = shop.flooded().errors[-1]
    assert error.message.startswith("Traffic Control:")
    assert "pool" in error.message
    event, *_ = server.view("events", application_name=shop.name, budget=None)
    assert str(event["query_id"]) in error.detail
    assert "10 connections" in error.detail
    assert error.hint.startswith("Retry ")
    assert error.message in server.log_since(mark)

    shop.application.stop(FLOOD)
    shop.wait_for_row(shedding=False, slow=0)
    # More than the part of the pool that it had, and not all of it.
    shop.application.enqueue(Route("later", shop.slow_query), 8)
    wait_until(lambda: sum(it.is_completed or bool(it.error) for it in shop.requests("later")) == 8)
    assert shop.requests("later").errors == []


def test_a_query_that_is_always_slow_is_shed_before_it_runs_and_with_no_delay(server, shop):
    server.sql(f"CREATE SEQUENCE {shop.table}_runs; GRANT ALL ON {shop.table}_runs TO PUBLIC")
    query = f"SELECT nextval('{shop.table}_runs'), pg_sleep(0.5) FROM {shop.table} LIMIT 1"
    shop.flood(query)

    def shed_unrun():
        shed = len(shop.flooded().errors)
        return shed - server.scalar(f"SELECT last_value FROM {shop.table}_runs")

    wait_until(lambda: shed_unrun() > 0, "more to be shed than have run")

    # A budget would by now delay each refusal by 100 ms.
    connection, in_a_row = shop.connect(), []

    def is_refused_promptly():
        start = time.monotonic()
        if attempt(connection, query):
            in_a_row.append(time.monotonic() - start)
        else:
            in_a_row.clear()
        return any(seconds < 0.05 for seconds in in_a_row[12:])

    wait_until(is_refused_promptly, "a prompt refusal after twelve others")


def test_a_large_customer_does_not_fail_small_ones_on_the_same_query(shop):
    shop.flood(shop.lookup, id=[SLOW_ID])
    shop.wait_until_protected()


def test_a_prepared_statement_is_shed_too(shop):
    slow = Route(FLOOD, shop.lookup, rate=40, values={"id": [SLOW_ID]}, is_prepared=True)
    shop.application.change(QUICK, is_prepared=True)
    shop.application.serve(slow)
    shop.wait_until_protected()


def test_a_route_with_many_query_shapes(shop):
    shapes = [", id" * count for count in range(1, 41)]
    shop.flood(f"SELECT pg_sleep(0.5) :columns FROM {shop.table} LIMIT 1", columns=shapes)
    shop.wait_until_protected()


def test_a_locked_row_does_not_fail_updates_of_other_rows(server, shop):
    shop.application.change(QUICK, sql=shop.update)
    batch = shop.lock_slow_row()
    shop.flood(shop.update, id=[SLOW_ID])
    # The first waiter has the tuple lock, and the others have a place in its queue.
    shop.wait_until_shed(20)
    shop.wait_until_served()
    assert shop.requests(QUICK).errors == []

    batch.execute("COMMIT")
    shop.wait_until_served(FLOOD)
    shop.application.stop(FLOOD)
    sold = f"SELECT sold FROM {shop.table} WHERE id = {SLOW_ID}"
    wait_until(lambda: server.scalar(sold) == shop.flooded().completed, "the sums to agree")


@pytest.mark.parametrize("lock", ["row", "advisory"])
def test_a_pile_up_behind_requests_that_each_hold_a_lock(shop, lock):
    take = shop.update if lock == "row" else "SELECT pg_advisory_xact_lock(:id)"
    shop.flood(["BEGIN", take, 0.1, "COMMIT"], id=[SLOW_ID])
    shop.wait_until_protected()
    assert {error.statement for error in shop.flooded().errors} == {
        take.replace(":id", str(SLOW_ID))
    }


def test_what_is_shed_after_it_has_written_is_rolled_back(server, shop):
    log = f"{shop.table}_log"
    server.sql(f"CREATE TABLE {log} (id int); GRANT ALL ON {log} TO PUBLIC")
    write = f"INSERT INTO {log} VALUES (:id) RETURNING pg_sleep((:id = {SLOW_ID})::int * 0.5)"
    shop.application.change(QUICK, sql=write)
    shop.flood(write, id=[SLOW_ID])
    shop.wait_until_shed(10)
    shop.application.stop(FLOOD)
    shop.wait_for_row(slow=0)
    written = f"SELECT count(*) FROM {log} WHERE id = {SLOW_ID}"
    wait_until(lambda: server.scalar(written) == shop.flooded().completed, "the sums to agree")


def test_statements_that_a_budget_queues_are_shed(server, shop):
    queue = {"name": "queue", "mode": "enforce", "max_concurrency": 1, "max_wait": "1min"}
    server.set_policy([queue], [{"budget": "queue", "tags": {"job": "queued"}}])
    shop.flood(f"SELECT pg_sleep(0.1) FROM {shop.table} LIMIT 1 /*job=queued*/")
    shop.wait_until_protected()
    assert all("pool" in error.message for error in shop.flooded().errors)


def test_statements_that_a_budget_pauses_are_shed(server, shop):
    paced = {"name": "paced", "mode": "enforce", "wal_rate": "100kB/s", "max_wait": "1min"}
    server.set_policy([paced], [{"budget": "paced", "tags": {"job": "paced"}}])
    log = f"{shop.table}_log"
    server.sql(f"CREATE TABLE {log} (id int); GRANT ALL ON {log} TO PUBLIC")
    shop.flood(f"INSERT INTO {log} SELECT generate_series(1, 10000) /*job=paced*/")
    wait_until(
        lambda: server.view("activity", application_name=shop.name, state="paused"), "a pause"
    )
    wait_until(lambda: any("pool" in error.message for error in shop.flooded().errors), "shedding")
    shop.wait_until_served()


@pytest.mark.parametrize("differs_by", ["query", "tenant"])
def test_what_holds_the_most_is_shed_first(server, shop, differs_by):
    if differs_by == "tenant":
        server.set_policy([{"name": "tenants"}], [{"budget": "tenants", "each": "tags.tenant"}])
        major, minor = (f"{shop.slow_query} /*tenant={it}*/" for it in ("large", "small"))
    else:
        major, minor = shop.slow_query, shop.lookup.replace(":id", str(SLOW_ID))
    shop.flood(major)
    shop.wait_until_shed(10)
    connection = shop.connect()
    refusals = [attempt(connection, minor) for _ in range(4)]
    assert refusals == [None] * 4


def test_it_sheds_no_more_than_it_saves(server):
    with Shop(server, rate=30) as shop:
        shop.learn()
        start = time.monotonic()
        shop.flood(rate=300)
        wait_until(lambda: len(shop.flooded()) > 1200, "four seconds of the flood")
        requests = shop.application.requests().ended_between(start)
    # It cannot know what it saves until it has tried with the statements that fill the pool.
    assert len(requests.errors) <= requests.of(QUICK).completed + shop.application.pool.size
