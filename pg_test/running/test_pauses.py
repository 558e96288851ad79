"""A running statement is charged as it goes, pauses for its limits, and follows a new policy."""

import psycopg
import pytest

from pg_test.harness import Background, hold_slot, notices, scalar, wait_until
from pg_test.metrics import wait_for_value
from pg_test.one_budget import (
    FOREVER,
    RULE,
    TAG,
    TAGGED,
    assert_refused,
    budget,
    counters,
    debt,
    drop_socket,
    enqueue,
    govern,
    kernel_cpu_ms,
    message,
)
from pg_test.running.endless import (
    ENDLESS,
    LOOP,
    PLANNING,
    STANDSTILL,
    activity,
    cancel,
    paused,
    prepare,
)

BRIEF_LOOP = f"DO $$ BEGIN FOR n IN 1..10000000 LOOP END LOOP; END $$ {TAG}"


def stands_still(cluster, pid):
    """Whether the backend and its workers are all in our wait."""
    query = "SELECT wait_event_type FROM pg_stat_activity WHERE %s IN (pid, leader_pid)"
    return {row["wait_event_type"] for row in cluster.sql(query, [pid])} == {"Extension"}


@pytest.mark.parametrize("kind", ENDLESS)
def test_a_new_share_pauses_a_running_statement_until_it_is_lifted(cluster, app, kind):
    statement = Background(prepare(app), f"{ENDLESS[kind]} {TAG}")
    wait_until(lambda: activity(cluster, statement, budgets=[])["cpu_ms"] > 20)
    govern(cluster, **STANDSTILL)
    row = activity(cluster, statement, state="paused", reason="server_share", budgets=["b"])
    wait_until(lambda: stands_still(cluster, statement.pid))
    assert (row["tags"], row["username"], row["priority"]) == ({"job": "b"}, "app", "normal")
    assert counters(cluster, "paused", "refused") == (1, 0)
    assert counters(cluster, "running") == (0 if PLANNING in ENDLESS[kind] else 1,)
    assert debt(cluster) > 0
    wait_until(lambda: cluster.budget("b")["paused_ms"] > 0)

    cluster.set_policy([], [])
    activity(cluster, statement, state="running", budgets=[])
    cancel(cluster, statement)


def test_a_paused_statement_gives_the_same_result(cluster, app):
    query = (
        f"SELECT md5(string_agg(md5(n::text), '' ORDER BY n)) FROM generate_series(1, 1e5) n {TAG}"
    )
    expected = scalar(app, query)
    cluster.sql("SELECT traffic_control.reset()")
    govern(cluster, server_share=30)
    cluster.configure({"traffic_control.cpus": 0.5})
    app.execute(
        "CREATE FUNCTION opaque() RETURNS text LANGUAGE plpgsql AS"
        f" $$ BEGIN FOR i IN 1..3 LOOP PERFORM ({query}); END LOOP; RETURN ({query}); END $$"
    )
    assert scalar(app, f"SELECT opaque() {TAG}") == expected
    assert counters(cluster, "paused") == (1,)


def test_cheap_statements_fit_beside_one_that_is_paused(cluster, app):
    govern(cluster, burst_limit="200ms", **STANDSTILL)
    statement = paused(cluster, cluster.connect())
    assert [scalar(app, TAGGED) for _ in range(20)] == [1] * 20
    cancel(cluster, statement)


@pytest.mark.parametrize("limits", [{"overrun": "allow"}, {"measure": "wall"}, {"mode": "warn"}])
def test_some_shares_charge_as_it_goes_and_never_pause(cluster, app, limits):
    govern(cluster, **STANDSTILL, **limits)
    statement = Background(app, f"{LOOP} {TAG}")
    wait_until(lambda: debt(cluster) > 100)
    assert counters(cluster, "paused", "running") == (0, 1)
    cancel(cluster, statement)


def test_warn_mode_warns_once_of_a_pause(cluster, app):
    govern(cluster, mode="warn", **STANDSTILL)
    heard = notices(app)
    app.execute(BRIEF_LOOP)
    assert [notice["message_primary"] for notice in heard] == [message("server_share")]


def test_reset_and_the_off_switch_end_a_pause(cluster):
    govern(cluster, burst_limit="40ms", **STANDSTILL)
    statement = paused(cluster, cluster.connect())
    before = activity(cluster, statement)["cpu_ms"]
    cluster.sql("SELECT traffic_control.reset('b')")
    wait_until(lambda: activity(cluster, statement, state="paused")["cpu_ms"] > before + 5)
    cluster.configure({"traffic_control.enabled": False})
    wait_until(lambda: not stands_still(cluster, statement.pid))
    cancel(cluster, statement)


def test_an_expiring_throttle_lets_go(cluster, app):
    statement = Background(app, f"{LOOP} {TAG}")
    activity(cluster, statement)
    cluster.sql(
        "SELECT traffic_control.throttle(%s, %s, '1.5 s')",
        ['{"tags": {"job": "b"}}', '{"server_share": 0.01}'],
    )
    activity(cluster, statement, state="paused")
    activity(cluster, statement, state="running", budgets=[])
    cancel(cluster, statement)


def test_a_new_policy_counts_and_cancels_a_sleeping_statement_but_never_refuses_it(cluster):
    with hold_slot(cluster, TAG) as slot:
        govern(cluster, max_concurrency=0)
        cluster.wait_for_budget("b", running=1, refused=0)
        govern(cluster, cancel_after="10ms")
        assert slot.statement.error().diag.message_primary == message("cancel_after")
    assert counters(cluster, "running", "cancelled") == (0, 1)


def test_cancel_after_covers_planning(cluster, app):
    govern(cluster, cancel_after="100ms")
    error = Background(prepare(app), f"{PLANNING} {TAG}").error()
    assert (error.sqlstate, error.diag.message_primary) == ("57014", message("cancel_after"))
    assert cluster.budget("b")["used_ms"] > 0


def test_cancel_after_does_not_count_a_pause(cluster, app):
    govern(cluster, cancel_after="700ms", **STANDSTILL)
    statement = paused(cluster, app)
    wait_until(lambda: activity(cluster, statement)["paused_ms"] > 900)
    govern(cluster, cancel_after="700ms")
    assert statement.error().diag.message_primary == message("cancel_after")


def test_long_planning_stays_charged_when_a_refusal_follows(cluster, app):
    prepare(app)
    govern(cluster, max_concurrency=0)
    before = kernel_cpu_ms(app.info.backend_pid)
    tables = ", ".join(f"one t{n}" for n in range(11))
    joins = " AND ".join(f"t0.n = t{n}.n" for n in range(11))
    assert_refused(app, "max_concurrency", f"SELECT 1 FROM {tables} WHERE {joins} {TAG}")
    spent = kernel_cpu_ms(app.info.backend_pid) - before
    assert spent >= 40
    assert cluster.budget("b")["used_ms"] == pytest.approx(spent, rel=0.2, abs=25)


def test_a_plain_explain_never_pauses(cluster, app):
    govern(cluster, **STANDSTILL)
    statement = Background(prepare(app), f"EXPLAIN {PLANNING} {TAG}")
    before = kernel_cpu_ms(statement.pid)
    wait_until(lambda: kernel_cpu_ms(statement.pid) > before + 100)
    assert counters(cluster, "paused") == (0,)
    cancel(cluster, statement)


@pytest.mark.parametrize(("max_wait", "ends_by_itself"), [(FOREVER, False), ("300ms", True)])
def test_a_threshold_pauses_a_running_statement(cluster, app, max_wait, ends_by_itself):
    statement = Background(app, f"{LOOP} {TAG}")
    activity(cluster, statement)
    limits = budget(thresholds={"load_average": 0}, max_wait=max_wait)
    cluster.set_policy([limits], [RULE], sample_interval="50ms")
    wait_for_value(cluster, "load_average", lambda load: load > 0)
    if ends_by_itself:
        wait_until(lambda: cluster.budget("b")["paused_ms"] >= 300)
        resumed = activity(cluster, statement, state="running")
        wait_until(lambda: activity(cluster, statement)["cpu_ms"] > resumed["cpu_ms"] + 50)
    else:
        activity(cluster, statement, state="paused", reason="load_average")
    cancel(cluster, statement)


def test_a_metric_that_a_pause_cannot_help_pauses_nothing(cluster, app):
    statement = Background(app, f"{LOOP} {TAG}")
    before = activity(cluster, statement)["cpu_ms"]
    limits = budget(thresholds={"connection_usage": 0}, max_wait=FOREVER)
    cluster.set_policy([limits], [RULE], sample_interval="50ms")
    wait_for_value(cluster, "connection_usage")
    wait_until(lambda: cluster.budget("b")["used_ms"] > before + 100)
    assert counters(cluster, "paused") == (0,)
    cancel(cluster, statement)


@pytest.mark.parametrize(
    "write",
    [
        f"WITH w AS (INSERT INTO written SELECT 1 FROM pg_advisory_xact_lock(1)) SELECT 1 {TAG}",
        f"SELECT pg_advisory_xact_lock(1) {TAG}; INSERT INTO written VALUES (1)",
    ],
    ids=["in it", "after it"],
)
def test_a_query_whose_client_has_gone_gives_up_its_slot_and_a_write_runs_on(cluster, app, write):
    app.execute("CREATE TABLE written (n int)")
    govern(cluster, max_concurrency=2)
    reader, writer = cluster.connect(), cluster.connect()
    reader.pgconn.send_query(f"SELECT pg_sleep(600) {TAG};\n".encode())
    cluster.sql("SELECT pg_advisory_lock(1)")
    writer.pgconn.send_query(write.encode())
    cluster.wait_for_budget("b", running=2)
    drop_socket(writer)
    drop_socket(reader)
    cluster.wait_for_budget("b", running=1)
    cluster.sql("SELECT pg_sleep(1.1), pg_advisory_unlock(1)")
    wait_until(lambda: scalar(app, "SELECT count(*) FROM written") == 1)


def test_activity_shows_what_runs_and_what_is_queued_and_only_to_monitors(cluster, app):
    govern(cluster, max_concurrency=1, max_wait=FOREVER)
    with hold_slot(cluster, TAG) as slot:
        waiter = enqueue(cluster, connection=cluster.connect(application_name="second"))
        running, queued = activity(cluster, slot.statement), activity(cluster, waiter)
        assert (running["state"], running["reason"], running["budgets"]) == ("running", None, ["b"])
        assert (queued["state"], queued["reason"]) == ("queued", "max_concurrency")
        assert (queued["application_name"], queued["database"]) == ("second", app.info.dbname)
        assert queued["query_id"] not in (None, running["query_id"])
    waiter.result()
    assert cluster.view("activity") == []
    assert cluster.status()["pause_error"] is None
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("TABLE traffic_control.activity")
