"""`cancel_after` stops the statement that overran, and nothing else."""

import psycopg
import pytest

from pg_test.harness import Background, hold_slot, notices, scalar, wait_until
from pg_test.one_budget import FOREVER, RULE, TAG, budget, counters, enqueue, govern, message

ENDLESS = f"SELECT pg_sleep(600) {TAG}"


@pytest.mark.parametrize(
    "query",
    [
        "SELECT pg_sleep(600)",
        "SELECT count(*) FROM (SELECT generate_series(1, 1e12)) s",
        "SELECT pg_advisory_lock(1)",
        "DO $$ BEGIN LOOP COMMIT; END LOOP; END $$",
        "DO $$ BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN OTHERS THEN END $$",
        "CREATE TABLE made AS SELECT pg_sleep(600)::text",
        "BEGIN; DECLARE c CURSOR FOR SELECT pg_sleep(600); FETCH c",
    ],
)
def test_an_overrunning_statement_is_stopped(cluster, app, query):
    govern(cluster, cancel_after="200 ms")
    cluster.sql("SELECT pg_advisory_lock(1)")
    statement = Background(app, f"{query} {TAG}")
    error = statement.error()
    assert (error.sqlstate, error.diag.message_primary) == ("57014", message("cancel_after"))
    assert statement.elapsed >= 0.2
    assert counters(cluster, "cancelled", "refused", "running") == (1, 0, 0)


def test_the_shortest_of_several_limits_applies(cluster, app):
    budgets = [budget("a", cancel_after=FOREVER), budget(cancel_after="100 ms")]
    cluster.set_policy(budgets, [{**RULE, "budget": "a"}, RULE])
    assert Background(app, ENDLESS).error().diag.message_primary == message("cancel_after")
    assert counters(cluster, "cancelled", of="a") == (0,)


def test_zero_turns_it_off(cluster, app):
    govern(cluster, cancel_after=0)
    assert scalar(app, f"SELECT 1 FROM pg_sleep(0.1) {TAG}") == 1


def test_statement_timeout_is_left_alone(cluster, app):
    app.execute("SET statement_timeout = '200ms'")
    govern(cluster, cancel_after=FOREVER)
    for query in (ENDLESS, "SELECT pg_sleep(600)"):
        with pytest.raises(psycopg.errors.QueryCanceled, match="statement timeout"):
            app.execute(query)
    assert scalar(app, "SHOW statement_timeout") == "200ms"
    assert counters(cluster, "cancelled") == (0,)


def test_a_users_cancel_keeps_its_own_message(cluster):
    govern(cluster, cancel_after=FOREVER)
    with hold_slot(cluster, TAG) as slot:
        cluster.sql("SELECT pg_cancel_backend(%s)", [slot.pid])
        assert "user request" in slot.statement.error().diag.message_primary
    assert counters(cluster, "cancelled") == (0,)


def test_time_in_the_queue_does_not_count(cluster):
    budgets = [budget(max_concurrency=1, max_wait=FOREVER), budget("t", cancel_after="300 ms")]
    cluster.set_policy(budgets, [RULE, {"budget": "t", "tags": {"timed": 1}}])
    with hold_slot(cluster, TAG):
        waiter = enqueue(cluster, f"{ENDLESS} /*timed=1*/")
        cluster.sql("SELECT pg_sleep(0.5)")
        assert not waiter.done()
    assert waiter.error().sqlstate == "57014"
    assert waiter.elapsed >= 0.8


def test_the_next_statement_is_never_cancelled_by_mistake(cluster, app):
    """Statements end all around the moment at which the timer fires."""
    govern(cluster, cancel_after="3 ms")
    cancelled = 0
    for step in range(300):
        early = f"clock_timestamp() < statement_timestamp() + '{step * 20} us'"
        try:
            app.execute(f"DO $$ BEGIN WHILE {early} LOOP END LOOP; END $$ {TAG}")
        except psycopg.errors.QueryCanceled as error:
            cancelled += 1
            assert error.diag.message_primary == message("cancel_after")  # noqa: PT017
        app.execute("SELECT pg_sleep(0.003)")
    assert 0 < cancelled < 300
    assert counters(cluster, "cancelled") == (cancelled,)


def test_it_never_cuts_short_the_wait_for_a_synchronous_standby(cluster, app):
    app.execute("CREATE TABLE written (a int)")
    govern(cluster, cancel_after="300ms")
    cluster.configure({"synchronous_standby_names": "absent"})
    warnings = notices(app)
    commit = (
        f"DO $$ BEGIN INSERT INTO written VALUES (1); COMMIT; PERFORM pg_sleep(600); END $$ {TAG}"
    )
    statement = Background(app, commit)
    overdue = (
        "SELECT 1 FROM pg_stat_activity"
        " WHERE wait_event = 'SyncRep' AND query_start < clock_timestamp() - interval '600 ms'"
    )
    try:
        wait_until(lambda: cluster.sql(overdue))
    finally:
        cluster.configure({"synchronous_standby_names": None})
    assert statement.error().diag.message_primary == message("cancel_after")
    assert warnings == []


def test_a_statement_that_caught_the_cancel_keeps_its_own_later_error(cluster, app):
    govern(cluster, cancel_after="50ms")
    with pytest.raises(psycopg.errors.QueryCanceled, match="mine"):
        app.execute(
            "DO $$ BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN"
            f" RAISE query_canceled USING message = 'mine'; END $$ {TAG}"
        )


@pytest.mark.parametrize(
    "query", ["COPY written FROM PROGRAM 'sleep 600'", "COPY (SELECT 1) TO PROGRAM 'sleep 600'"]
)
def test_it_interrupts_a_program_as_statement_timeout_does(cluster, app, query):
    cluster.sql("GRANT pg_execute_server_program TO app")
    app.execute("CREATE TABLE written (a int)")
    govern(cluster, cancel_after="300ms")
    error = Background(app, f"{query} {TAG}").error()
    assert (error.sqlstate, error.diag.message_primary) == ("57014", message("cancel_after"))
    assert scalar(app, "SELECT 1") == 1
