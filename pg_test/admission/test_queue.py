"""Waiting for a slot or for capacity: order, limits, and every way out of the queue."""

import itertools
from pathlib import Path

import pytest

from pg_test.harness import Background, HeldSlot, hold_slot, wait_until
from pg_test.one_budget import (
    EVERYTHING,
    FOREVER,
    RULE,
    SLOW_DRAIN,
    TAG,
    TAGGED,
    assert_refused,
    budget,
    counters,
    debt,
    drop_socket,
    enqueue,
    govern,
    message,
)

ONE_AT_A_TIME = {"max_concurrency": 1, "max_wait": FOREVER}
TAKE_TICKET = f"SELECT nextval('ticket') {TAG}"


@pytest.fixture
def cluster(cluster):
    cluster.connect().execute(
        "CREATE SEQUENCE ticket; CREATE TABLE t AS SELECT generate_series(1, 9) a"
    )
    govern(cluster, **ONE_AT_A_TIME)
    return cluster


def tickets(statements):
    return [statement.result()[0]["nextval"] for statement in statements]


def in_transaction(cluster, first_statement):
    connection = cluster.connect()
    connection.execute(f"BEGIN; {first_statement}")
    return connection


def test_first_come_first_served(cluster):
    with hold_slot(cluster, TAG):
        waiters = [enqueue(cluster, TAKE_TICKET) for _ in range(6)]
        cluster.sql("SELECT pg_sleep(0.1)")
    assert tickets(waiters) == [1, 2, 3, 4, 5, 6]
    assert counters(cluster, "admitted", "refused", "running", "waiting") == (7, 0, 0, 0)
    assert cluster.budget("b")["waited_ms"] >= 590


def test_transactions_that_have_written_go_first(cluster):
    with hold_slot(cluster, TAG):
        waiters = [
            enqueue(cluster, TAKE_TICKET, in_transaction(cluster, first))
            for first in ["TABLE t", "INSERT INTO t VALUES (0)"] * 2
        ]
    assert tickets(waiters) == [3, 1, 4, 2]


def test_one_freed_slot_admits_one_waiter(cluster):
    with hold_slot(cluster, TAG):
        first = HeldSlot(cluster, TAG)
        cluster.wait_for_budget("b", waiting=1)
        second = enqueue(cluster)
    first.wait_until_running()
    assert counters(cluster, "running", "waiting") == (1, 1)
    first.release()
    second.result()


def test_a_waiter_is_visible_and_hardly_wakes(cluster):
    def wakeups():
        status = Path(f"/proc/{waiter.pid}/status").read_text()
        return int(status.partition("\nvoluntary_ctxt_switches:")[2].split()[0])

    with hold_slot(cluster, TAG):
        waiter = enqueue(cluster)
        shown = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event_type = 'Extension'"
        wait_until(lambda: cluster.sql(shown, [waiter.pid]))
        assert [(row["running"], row["waiting"]) for row in cluster.view("buckets")] == [(1, 1)]
        start, before = cluster.scalar("SELECT now()"), wakeups()
        cluster.sql("SELECT pg_sleep(1)")
        woken = wakeups() - before
        assert woken <= 10 * (cluster.scalar("SELECT now()") - start).total_seconds()


def test_a_waiter_is_admitted_when_debt_has_drained(cluster, app):
    govern(cluster, measure="wall", server_share=50, burst_limit="100 ms", max_wait=FOREVER)
    start = cluster.scalar("SELECT now()")
    app.execute(f"SELECT pg_sleep(0.4) {TAG}")
    [row] = Background(app, f"SELECT clock_timestamp() AS admitted {TAG}").result()
    # 300 ms over the limit, at half of one CPU.
    assert (row["admitted"] - start).total_seconds() >= 0.59
    assert counters(cluster, "refused") == (0,)


def test_refused_at_the_deadline(cluster, app):
    govern(cluster, max_concurrency=1, max_wait="300 ms")
    with hold_slot(cluster, TAG):
        waiter = Background(app, TAGGED)
        assert waiter.error().diag.message_primary == message("max_concurrency")
    assert waiter.elapsed >= 0.3
    assert counters(cluster, "refused", "waiting") == (1, 0)


def test_refused_at_once_when_the_queue_is_full(cluster, app):
    govern(cluster, **ONE_AT_A_TIME, max_waiting=2)
    with hold_slot(cluster, TAG):
        waiters = [enqueue(cluster, TAKE_TICKET) for _ in range(2)]
        assert_refused(app, "max_concurrency")
    assert tickets(waiters) == [1, 2]


def test_the_server_wide_max_waiting_spans_all_queues(cluster, app):
    rules = [RULE, {"budget": "c", "tags": {"job": "c"}}]
    cluster.set_policy([budget(name, **ONE_AT_A_TIME) for name in "bc"], rules, max_waiting=2)
    with hold_slot(cluster, TAG), hold_slot(cluster, "/*job='c'*/"):
        enqueue(cluster)
        enqueue(cluster, "SELECT /*job='c'*/", name="c")
        assert_refused(app, "max_concurrency", "SELECT /*job='c'*/", name="c")


def test_by_default_a_quarter_of_the_connections_may_wait(make_cluster):
    small = make_cluster({"max_connections": 20})
    govern(small, **ONE_AT_A_TIME)
    with hold_slot(small, TAG):
        for _ in range(5):
            enqueue(small)
        assert_refused(small.connect(), "max_concurrency")


@pytest.mark.parametrize("limit", ["per_query_limit", "max_concurrency", "server_share"])
def test_what_can_never_be_admitted_does_not_wait(cluster, app, limit):
    govern(cluster, max_wait=FOREVER, **{limit: 0})
    assert_refused(app, limit)


def test_one_tenants_waiters_do_not_block_another(cluster):
    govern(cluster, {"budget": "b", "each": "tags.tenant"}, **ONE_AT_A_TIME)
    with hold_slot(cluster, "/*tenant='1'*/"):
        stuck = enqueue(cluster, "SELECT /*tenant='1'*/")
        with hold_slot(cluster, "/*tenant='2'*/"):
            other = enqueue(cluster, "SELECT /*tenant='2'*/")
        other.result()
        assert not stuck.done()
    stuck.result()


def test_a_waiter_holds_nothing_of_its_other_budgets(cluster, app):
    limits = {**ONE_AT_A_TIME, **SLOW_DRAIN, "burst_limit": "1 min"}
    rules = [{"budget": name, "tags": {name: 1}} for name in "ab"]
    cluster.set_policy([budget(name, **limits) for name in "ab"], rules)
    with hold_slot(cluster, "/*b='1'*/") as in_b:
        both = enqueue(cluster, "SELECT /*a='1',b='1'*/")
        assert (debt(cluster, "a"), *counters(cluster, "running", of="a")) == (0, 0)
        with hold_slot(cluster, "/*a='1'*/"):
            in_b.release()
            cluster.wait_for_budget("a", waiting=1)
            assert counters(cluster, "running") == (0,)
    both.result()
    assert counters(cluster, "admitted") == counters(cluster, "admitted", of="a") == (2,)


@pytest.mark.parametrize("how", ["cancel", "terminate", "timeout", "disconnect"])
def test_an_interrupted_waiter_leaves_and_the_next_moves_up(cluster, app, how):
    if how == "timeout":
        app.execute("SET statement_timeout = '1s'")
    with hold_slot(cluster, TAG):
        leaver = enqueue(cluster, TAKE_TICKET, app)
        if how != "timeout":
            stayer = enqueue(cluster, TAKE_TICKET)
        if how == "disconnect":
            drop_socket(app)
        elif how != "timeout":
            cluster.sql(f"SELECT pg_{how}_backend(%s)", [leaver.pid])
        sqlstate = {"terminate": "57P01", "disconnect": None}.get(how, "57014")
        assert leaver.error().sqlstate == sqlstate
        if how == "timeout":
            stayer = enqueue(cluster, TAKE_TICKET)
        cluster.wait_for_budget("b", waiting=1)
    assert tickets([stayer]) == [1]
    assert counters(cluster, "running", "waiting") == (0, 0)


def test_a_waiter_does_not_hold_up_shutdown(make_cluster):
    private = make_cluster()
    govern(private, measure="wall", burst_limit="50 ms", max_wait=FOREVER, **SLOW_DRAIN)
    private.connect().execute(f"SELECT pg_sleep(0.1) {TAG}")
    waiter = enqueue(private)
    private.stop("fast")
    assert waiter.error().sqlstate == "57P01"


@pytest.mark.parametrize(
    ("budgets", "settings"),
    [
        pytest.param([budget(max_concurrency=4, max_wait=FOREVER)], {}, id="raised"),
        pytest.param([budget(max_wait=FOREVER)], {}, id="removed"),
        pytest.param([budget(**ONE_AT_A_TIME, mode="warn")], {}, id="warn"),
        pytest.param([budget(**ONE_AT_A_TIME, mode="off")], {}, id="off"),
        pytest.param([], {}, id="no budget"),
        pytest.param([budget(**ONE_AT_A_TIME)], {"enabled": False}, id="disabled"),
    ],
)
def test_a_reload_that_lifts_the_limit_releases_waiters(cluster, budgets, settings):
    with hold_slot(cluster, TAG):
        waiters = [enqueue(cluster, TAKE_TICKET) for _ in range(3)]
        cluster.set_policy(budgets, [RULE], **settings)
        assert sorted(tickets(waiters)) == [1, 2, 3]


def test_a_reload_that_keeps_the_limit_keeps_the_order(cluster):
    with hold_slot(cluster, TAG):
        waiters = [enqueue(cluster, TAKE_TICKET) for _ in range(4)]
        cluster.set_policy([budget("new"), budget(**ONE_AT_A_TIME, max_waiting=9)], [RULE])
        cluster.wait_for_budget("b", waiting=4, admitted=1)
    assert tickets(waiters) == [1, 2, 3, 4]


def test_a_reader_that_blocks_another_backend_is_refused(cluster, app):
    with hold_slot(cluster, TAG):
        waiter = enqueue(cluster, f"SELECT * FROM t {TAG}")
        ddl = Background(app, "ALTER TABLE t ADD b int")
        assert waiter.error().diag.message_primary == message("max_concurrency")
        ddl.result()


def test_a_writer_that_blocks_the_running_statement_is_let_in(cluster):
    writer = in_transaction(cluster, "UPDATE t SET a = a")
    running = Background(cluster.connect(), f"UPDATE t SET a = a {TAG}")
    cluster.wait_for_budget("b", running=1)
    Background(writer, TAGGED).result()
    writer.execute("COMMIT")
    running.result()
    assert counters(cluster, "admitted_over_limit", "refused", "running") == (1, 0, 0)


def blocking_writer(cluster, row):
    """A transaction that has updated a row which another backend now waits for."""
    update = f"UPDATE t SET a = a WHERE a = {row}"
    connection = in_transaction(cluster, update)
    Background(cluster.connect(), update)
    return connection


def test_blocking_writers_are_let_in_one_at_a_time(cluster):
    with hold_slot(cluster, TAG):
        with hold_slot(cluster, TAG, blocking_writer(cluster, 1)):
            second = enqueue(cluster, TAGGED, blocking_writer(cluster, 2))
            cluster.sql("SELECT pg_sleep(1.5)")
            assert counters(cluster, "running", "waiting") == (2, 1)
        second.result()
    assert counters(cluster, "admitted_over_limit") == (2,)


def test_a_writer_that_blocks_the_one_let_in_takes_its_place(cluster):
    """The first queues for row 2 behind another backend, so it is blocked only through that one."""
    with hold_slot(cluster, TAG):
        one, two = blocking_writer(cluster, 1), blocking_writer(cluster, 2)
        first = Background(one, f"UPDATE t SET a = a WHERE a = 2 {TAG}")
        cluster.wait_for_budget("b", running=2)
        bystander = enqueue(cluster, TAGGED, blocking_writer(cluster, 3))
        cluster.sql("SELECT pg_sleep(0.3)")
        assert counters(cluster, "admitted_over_limit", "waiting") == (1, 1)
        Background(two, TAGGED).result()
        two.execute("COMMIT")
        first.result()
        bystander.result()


def test_many_writers_that_block_the_one_let_in_still_go_one_at_a_time(cluster):
    cluster.connect().execute("CREATE TABLE shared (a int)")
    span = f"SELECT clock_timestamp() AS began, pg_sleep(0.25), clock_timestamp() AS ended {TAG}"
    with hold_slot(cluster, TAG):
        writers = [in_transaction(cluster, "INSERT INTO shared VALUES (1)") for _ in range(3)]
        waiters = [enqueue(cluster, span, writer) for writer in writers]
        lock = Background(blocking_writer(cluster, 1), f"LOCK shared {TAG}")
        spans = sorted((row["began"], row["ended"]) for it in waiters for row in it.result())
        assert all(one[1] <= other[0] for one, other in itertools.pairwise(spans))
        for writer in writers:
            writer.execute("COMMIT")
        lock.join()


@pytest.mark.parametrize("slots", [1, 2])
def test_transactions_that_fight_over_rows_all_get_through(cluster, slots):
    cluster.run("pgbench", "--initialize", "--init-steps=dtGp")
    govern(cluster, EVERYTHING, max_concurrency=slots, max_wait=FOREVER)
    report = cluster.run("pgbench", "--no-vacuum", "--client=8", "--transactions=60").stdout
    assert "actually processed: 480/480" in report
    assert cluster.budget("b")["admitted_over_limit"] > 0
    assert counters(cluster, "running", "waiting") == (0, 0)


def test_a_reader_that_holds_up_a_deferrable_transaction_is_refused(cluster, app):
    with hold_slot(cluster, TAG):
        serializable = in_transaction(cluster, "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
        waiter = enqueue(cluster, TAGGED, serializable)
        dump = Background(app, "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY DEFERRABLE; SELECT 1")
        assert waiter.error().diag.message_primary == message("max_concurrency")
        dump.join()


def test_locks_that_nobody_wants_do_not_end_a_wait(cluster):
    with hold_slot(cluster, TAG):
        waiter = enqueue(cluster, TAGGED, in_transaction(cluster, "UPDATE t SET a = a"))
        cluster.sql("SELECT pg_sleep(1.5)")
        assert not waiter.done()
    waiter.result()
    assert counters(cluster, "admitted_over_limit") == (0,)


@pytest.mark.parametrize("max_wait", [0, FOREVER])
def test_the_holder_of_a_session_lock_gets_past_those_that_wait_for_it(cluster, app, max_wait):
    govern(cluster, max_concurrency=2, max_wait=max_wait)
    app.execute(f"SELECT pg_advisory_lock(1) {TAG}")
    waiters = [
        Background(cluster.connect(), f"SELECT pg_advisory_xact_lock(1) {TAG}") for _ in range(2)
    ]
    wait_until(lambda: len(cluster.sql("SELECT 1 FROM pg_locks WHERE NOT granted")) == 2)
    assert Background(app, f"SELECT pg_advisory_unlock(1) {TAG}").join() is None
    assert [waiter.join() for waiter in waiters] == [None, None]
    assert counters(cluster, "refused", "admitted_over_limit") == (0, 1)


def test_a_bucket_with_no_waiter_always_gets_a_place(cluster, app):
    limits = budget(max_concurrency=1, max_wait=FOREVER)
    cluster.set_policy([limits], [{**RULE, "each": "tags.tenant"}], max_waiting=2)
    greedy, other = f"{TAG} /*tenant=1*/", f"{TAG} /*tenant=2*/"
    with hold_slot(cluster, greedy), hold_slot(cluster, other):
        waiters = [enqueue(cluster, f"SELECT 1 {tags}") for tags in (greedy, greedy, other)]
        for tags in (greedy, other):
            refused = assert_refused(app, "max_concurrency", f"SELECT 1 {tags}")
            assert "queue is full" in refused.message_detail
    assert [waiter.join() for waiter in waiters] == [None] * 3


def test_waited_ms_grows_while_a_statement_waits(cluster):
    govern(cluster, max_concurrency=1, max_wait=FOREVER)
    with hold_slot(cluster, TAG):
        waiter = enqueue(cluster)
        wait_until(lambda: cluster.budget("b")["waited_ms"] >= 300)
        assert not waiter.done()
    waiter.result()
    assert cluster.budget("b")["waited_ms"] <= waiter.elapsed * 1000
