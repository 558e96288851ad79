"""`top` shows what is wrong, and `f` and Enter apply the remedy that fits."""

import json

import pytest
from psycopg import errors

from pg_test.harness import Background, refusal, wait_until

from .terminal import environment, run

pytestmark = pytest.mark.timeout(900)

SLOW = "SELECT pg_sleep(600) AS search"
LOCK = "UPDATE t SET n = 1"
WAITING = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event_type = 'Lock'"


def blocked(cluster, statement):
    waiter = Background(cluster.connect(), statement)
    wait_until(lambda: cluster.sql(WAITING, [waiter.pid]), "a lock wait")
    return waiter


def idle_holder(cluster):
    holder = cluster.connect(application_name="forgetful")
    holder.execute("CREATE TABLE t AS SELECT 0 AS n")
    holder.execute("BEGIN")
    holder.execute(LOCK)
    return holder


@pytest.mark.parametrize("version", ["", "VERSION '0.2.0'"], ids=["current", "0.2.0"])
def test_a_full_pool_is_capped_and_gets_its_connections_back(make_cluster, top, version):
    cluster = make_cluster(create_extension=False)
    cluster.sql(f"CREATE EXTENSION traffic_control {version}")
    cluster.connect().execute("SELECT count(*) FROM generate_series(1, 100000)")
    elsewhere = Background(cluster.connect(application_name="other"), SLOW)
    pool = [Background(cluster.connect(application_name="shop"), SLOW) for _ in range(8)]
    terminal = top(cluster)
    terminal.wait_for("TROUBLE", "shop (app@postgres) is full: 8 of its 8", "cap at 2")
    terminal.press("l")
    terminal.wait_for("paused statements keep their connections")
    terminal.press("Escape")
    terminal.wait_for("q quit")

    terminal.press("f", "Enter")
    terminal.wait_for("Cancelled 6 statements", without="TROUBLE")
    wait_until(lambda: sum(request.done() for request in pool) == 6, "the cancels")
    freed = [request for request in pool if request.done()]
    assert all(isinstance(request.error(), errors.QueryCanceled) for request in freed)
    assert not elsewhere.done()
    [budget] = cluster.view("budgets")
    assert (budget["max_concurrency"], budget["max_wait_ms"], budget["refusal_delay_ms"]) == (
        2,
        0,
        0,
    )

    # Statements that began before the cap hold no slot of it.
    again = [Background(request.connection, SLOW) for request in freed[:2]]
    cluster.wait_for_budget(budget["name"], running=2)
    refusal(freed[2].connection, SLOW)
    freed[2].connection.execute("SELECT 1")
    for request in (elsewhere, *pool, *again):
        request.connection.cancel()


def test_the_head_of_a_chain_of_lock_waits_is_closed(cluster, top):
    holder = idle_holder(cluster)
    head, first = holder.info.backend_pid, blocked(cluster, LOCK)
    second = blocked(cluster, LOCK)
    terminal = top(cluster, width=120, height=40)
    terminal.wait_for(
        f"2 sessions wait for pid {head}, idle in a transaction",
        f"for pid {first.pid}",
        "0 running  2 wait for locks  1 idle in a transaction",
    )
    terminal.press("f", "Enter")
    terminal.wait_for(f"Closed the connection of pid {head}")
    assert (first.join(), second.join()) == (None, None)


def test_a_blocker_that_has_filled_a_pool_comes_before_a_cap(cluster, top):
    holder = idle_holder(cluster)
    pool = [blocked(cluster, LOCK) for _ in range(4)]
    terminal = top(cluster)
    terminal.wait_for("4 sessions wait for", "is full")
    terminal.press("f", "Enter")
    terminal.wait_for(f"Closed the connection of pid {holder.info.backend_pid}")
    assert [request.join() for request in pool] == [None] * 4
    assert cluster.view("budgets") == []


def test_a_session_that_has_moved_on_is_left_alone(cluster, top):
    holder = idle_holder(cluster)
    waiter = blocked(cluster, LOCK)
    terminal = top(cluster)
    terminal.wait_for("1 session waits for")
    terminal.press("f")
    terminal.wait_for("Close the connection")
    holder.execute("COMMIT; BEGIN")
    terminal.press("Enter")
    terminal.wait_for("has moved on", without="TROUBLE")
    holder.execute("SELECT 1")
    waiter.join()
    terminal.press("f")
    terminal.wait_for("Nothing needs a remedy")


def test_an_open_incident_shows_its_advice(cluster, top):
    cluster.set_policy(protect="locks=warn", blocker_timeout="200ms")
    holder = idle_holder(cluster)
    waiter = blocked(cluster, LOCK)
    [incident] = wait_until(lambda: cluster.view("incidents"), "an incident")
    advice = incident["advice"][:40]
    terminal = top(cluster)
    terminal.wait_for(f"locks   #1 {incident['summary'][:10]}", f"→ {advice}")
    assert advice in " ".join(run("top", env=environment(cluster)).stdout.split())
    views = json.loads(run("top", "--json", env=environment(cluster)).stdout)
    assert [row["pid"] for row in views["incidents"]] == [holder.info.backend_pid]
    assert views["lock_waits"] == [{"pid": waiter.pid, "blocked_by": [holder.info.backend_pid]}]
    terminal.press("BTab", "f", "Enter")
    assert waiter.join() is None


def test_the_pools_are_a_panel(cluster, top):
    holder, idle = idle_holder(cluster), cluster.connect(application_name="forgetful")
    idle.execute("SELECT 1")
    terminal = top(cluster)
    terminal.press("BTab")
    terminal.wait_for("POOLS")
    wait_until(lambda: "forgetful (app@postgres) 2 1 1 0" in " ".join(terminal.text().split()))
    holder.close()


def test_a_paused_statement_is_not_running(cluster, top):
    cluster.set_policy(
        [{"name": "slowed", "mode": "enforce", "server_share": 0.01, "burst_limit": "20ms"}],
        [{"budget": "slowed"}],
    )
    hog = Background(cluster.connect(), "SELECT count(*) FROM (SELECT generate_series(1, 1e12)) n")
    terminal = top(cluster)

    def row():
        screen = terminal.wait_for("0 running  1 paused")
        return next(line for line in screen.splitlines() if line.startswith(" slowed")).split()

    # RUN, QUEUE, PAUSE, REFUSE and STOP.
    wait_until(lambda: "0 0 1 0 0" in " ".join(row()), "a budget with nothing running")
    assert cluster.budget("slowed")["running"] == 1
    hog.connection.cancel()


def test_a_tag_that_every_statement_has_is_not_the_first(cluster, app, top):
    for route, rows in (("search", 600_000), ("cart", 200_000)):
        app.execute(f"SELECT count(*) FROM generate_series(1, {rows}) /*env=prod,route={route}*/")
    screen = run("top", env=environment(cluster)).stdout
    tags = [line.split()[1] for line in screen.splitlines() if line.startswith("tag ")]
    assert tags == ["route=search", "route=cart", "env=prod"]
