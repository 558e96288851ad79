"""Which connections are one pool, and the view `pools`."""

import json
import time
from contextlib import ExitStack

import psycopg
import pytest

from benches.common.pooled import Pool
from pg_test.harness import DATABASE, USER, wait_until

from .shop import BEHIND_PGBOUNCER, Shop


def test_the_view_follows_a_pool_into_an_outage(server, shop):
    calm = shop.wait_for_row(connections=10, idle=10, idle_in_transaction=0, slow=0)
    assert (calm["username"], calm["database"]) == (USER, DATABASE)
    assert (calm["shedding"], calm["shed"]) == (False, 0)
    with shop.connect() as eleventh:
        eleventh.execute("BEGIN")
        shop.wait_for_row(connections=11, idle_in_transaction=1)
    shop.wait_for_row(connections=10)

    shop.flood()
    shop.wait_until_shed(5)
    shed = len(shop.flooded().errors)
    row = wait_until(lambda: (it := shop.row())["shed"] >= shed and it["slow"] and it)
    assert row["shedding"]
    assert row["query"] == shop.slow_query.replace("0.5", "?")
    wait_until(lambda: len(shop.flooded().errors) >= row["shed"], "every shed statement's error")

    # The rule is ready for `throttle`, and catches the culprit.
    budget = json.dumps({"name": "culprit", "mode": "warn"})
    server.sql("SELECT traffic_control.throttle(%s, %s)", [json.dumps(row["rule"]), budget])
    try:
        caught = wait_until(
            lambda: server.view("activity", application_name=shop.name, budgets=["culprit"])
        )
        assert {it["query_id"] for it in caught} == {row["rule"]["query_id"]}
    finally:
        server.sql("SELECT traffic_control.unthrottle('culprit')")


def test_the_view_is_not_for_everyone(server):
    server.sql("SELECT FROM traffic_control.pools")
    with server.connect() as app, pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("SELECT FROM traffic_control.pools")


def test_many_processes_are_one_pool_and_so_are_pgbouncers_clients(make_cluster):
    # PgBouncer's connections are a pool for their user and database, so it gets its own server.
    direct, bounced = (make_cluster({"traffic_control.protect": "all"}) for _ in range(2))
    with ExitStack() as stack:
        processes = stack.enter_context(Shop(direct, Pool(size=12, processes=4)))
        clients = stack.enter_context(Shop(bounced, BEHIND_PGBOUNCER))
        clients.learn()
        processes.flood()
        clients.flood(rate=60)
        processes.wait_until_protected()
        clients.wait_until_protected()

        assert processes.row()["connections"] == 12
        [row] = bounced.view("pools", username=USER, shedding=True)
        assert row["connections"] == BEHIND_PGBOUNCER.pgbouncer_size

        # The off switch lets go of a pool too.
        direct.sql("SELECT traffic_control.disable()")
        processes.wait_until_crowded_out()
        since = time.monotonic()
        wait_until(lambda: processes.flooded().ended_between(since).completed > 12)
        assert processes.flooded().ended_between(since).errors == []
