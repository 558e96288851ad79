"""`top` in a real terminal of 80 by 24, against a real server."""

import os
import signal
from datetime import timedelta
from pathlib import Path

import pytest
from psycopg.sql import SQL, Identifier

from pg_test.harness import Background, hold_slot, refusal, wait_until

# The first test to run may have to build the console.
pytestmark = pytest.mark.timeout(900)

WORK = "SELECT count(*) FROM generate_series(1, 100000)"
EXPORT = "/*job='export'*/"
CONSOLE = "FROM pg_stat_activity WHERE application_name = 'traffic-control'"


def test_it_shows_usage_budgets_statements_and_events(cluster, top):
    cluster.set_policy(
        [{"name": "exports", "mode": "enforce", "max_concurrency": 1}],
        [{"budget": "exports", "tags": {"job": "export"}}],
    )
    shop = cluster.connect(application_name="shop")
    shop.execute(f"{WORK} {EXPORT}")
    with hold_slot(cluster, EXPORT) as slot:
        for _ in range(3):
            refusal(shop, f"SELECT 1 {EXPORT}")
        screen = top(cluster).wait_for("q quit")
    rows = [" ".join(line.strip("▸").split()) for line in screen.splitlines()]
    for start in ("tag job=export", "app shop", "user app", "exports 1 at once"):
        assert any(row.startswith(start) for row in rows), screen
    assert any(str(slot.pid) in row and "waiting" in row for row in rows), screen
    assert any("refused" in row and "exports max_concurrency" in row for row in rows), screen


def test_limits_are_set_replaced_and_lifted(cluster, app, top):
    app.execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    terminal.select("tag   job=export")
    terminal.press("s", "Down", "0", "Down", "BSpace", "Enter")
    terminal.wait_for("In force: limit:tags.job=export", "0 at once")
    refusal(app, f"SELECT 1 {EXPORT}")
    app.execute("SELECT 1")
    left = cluster.scalar("SELECT expires_at - now() FROM traffic_control.rules")
    assert timedelta(minutes=50) < left <= timedelta(hours=1)

    terminal.press("s", "35", "Enter")
    terminal.wait_for("35% CPU")
    [budget] = cluster.view("budgets")
    assert (budget["server_share"], budget["max_concurrency"]) == (35, None)

    terminal.press("u")
    terminal.wait_for("Lift", "on tags.job=export until")
    terminal.press("Enter")
    terminal.wait_for("Lifted")
    assert cluster.view("budgets") == []


def test_two_keys_lower_the_priority_of_the_heaviest_query(cluster, app, top):
    app.execute("SELECT max(n) AS heavy FROM generate_series(1, 1000000) n")
    app.execute(WORK)
    terminal = top(cluster)
    terminal.press("l")
    terminal.wait_for("this query alone", "AS heavy")
    terminal.press("Enter")
    terminal.wait_for("In force")
    [heavy] = [row for row in cluster.view("usage") if "AS heavy" in (row["query"] or "")]
    [rule], [budget] = cluster.view("rules"), cluster.view("budgets")
    assert str(rule["rule"]["query_id"]) == heavy["value"]
    assert (budget["priority"], budget["server_share"]) == ("low", None)


def test_the_preview_warns_of_a_row_that_is_not_the_load(cluster, app, top):
    app.execute(f"{WORK} {EXPORT}")
    hog = Background(cluster.connect(), "SELECT count(*) FROM (SELECT generate_series(1, 1e12)) n")
    terminal = top(cluster)
    terminal.select("tag   job=export")
    terminal.press("l")
    terminal.wait_for("Most of the load is elsewhere")
    terminal.press("Escape")
    terminal.wait_for("q quit")
    terminal.select("user  app")
    terminal.press("l")
    assert "elsewhere" not in terminal.wait_for("priority of username=app")
    hog.connection.cancel()
    hog.join()


def test_the_guards_that_are_on_are_listed(cluster, top):
    terminal = top(cluster)
    terminal.wait_for("Guards  off")
    cluster.set_policy(protect="locks, disk")
    terminal.wait_for("Guards  locks 0  disk 0")


def test_the_preview_shows_what_else_a_rule_would_catch(cluster, top):
    reports, shop = (cluster.connect(application_name=name) for name in ("reports", "shop"))
    reports.execute(WORK)
    shop.execute("SELECT current_date AS checkout")
    cluster.sql("CREATE ROLE other LOGIN")
    other = cluster.connect("other")
    other.execute("SELECT now() AS elsewhere")
    terminal = top(cluster)
    terminal.select("user  app")
    terminal.press("s")
    screen = terminal.wait_for("Set limits on username=app", "AS checkout", "reports, shop")
    assert "AS elsewhere" not in screen
    terminal.press("Escape")
    terminal.wait_for("q quit")
    assert cluster.view("budgets") == []


def test_a_bad_value_is_explained_and_can_be_mended(cluster, app, top):
    app.execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    terminal.select("tag   job=export")
    terminal.press("s", "Down", "3", "Down", "5", "Enter")
    terminal.wait_for("budget: max_wait:")
    terminal.press("s", "Enter")
    terminal.wait_for("In force")
    [budget] = cluster.view("budgets")
    assert (budget["max_concurrency"], budget["max_wait_ms"]) == (3, 5000)


def test_only_throttles_can_be_lifted_from_the_budgets(cluster, top):
    cluster.set_policy([{"name": "configured", "server_share": 5}])
    cluster.sql("""SELECT traffic_control.throttle('{"username": "x"}', '{"name": "by hand"}')""")
    terminal = top(cluster)
    terminal.press("Tab", "u", "Enter")
    terminal.wait_for("Lifted: by hand", without="▸by hand")
    terminal.press("u")
    terminal.wait_for("Only a throttle can be lifted")
    assert [budget["name"] for budget in cluster.view("budgets")] == ["configured"]


def test_without_the_right_to_throttle_it_only_watches(cluster, app, top):
    cluster.sql("CREATE ROLE watcher LOGIN IN ROLE pg_monitor")
    app.execute(f"{WORK} {EXPORT}")
    terminal = top(cluster, "watcher")
    terminal.wait_for("job=export", "watching only", without="set limits")
    terminal.press("s")
    terminal.wait_for("may only watch")


def test_a_clients_text_stays_text(cluster, top):
    name = "\x1b]2;x\x07'\\\u202e"
    cluster.sql(SQL("CREATE ROLE {} LOGIN").format(Identifier(name)))
    client = cluster.connect(name)
    client.execute(WORK)
    terminal = top(cluster)
    terminal.select(r"user  \x1b]2;x\x07'\\u{202e}")
    terminal.press("s", "Down", "0", "Down", "BSpace", "Enter")
    terminal.wait_for("In force")
    refusal(client, "SELECT 1")
    assert terminal.ask("pane_title") != "x"


def test_pasted_text_is_not_taken_for_keys(cluster, app, top):
    app.execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    terminal.tmux("set-buffer", "s\n")
    terminal.tmux("paste-buffer", "-p")
    terminal.press("?")
    terminal.wait_for("Help")
    assert cluster.view("budgets") == []


def test_it_answers_keys_while_the_server_does_not(cluster, app, top):
    app.execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    backend = cluster.scalar(f"SELECT pid {CONSOLE}")
    os.kill(backend, signal.SIGSTOP)
    try:
        terminal.wait_for("No answer for")
        terminal.press("s", "Enter")
        terminal.wait_for("Waiting for the server")
        terminal.press("Escape")
        terminal.wait_for("q quit")
    finally:
        os.kill(backend, signal.SIGCONT)
    app.execute(f"{WORK} /*later='yes'*/")
    terminal.press("Right")
    wait_until(lambda: "later=yes" in terminal.text() or terminal.press("Right"), "a new reading")
    assert cluster.view("budgets") == [], "a change that was taken back was applied"


def test_it_reconnects_and_keeps_no_change_for_later(cluster, top):
    cluster.connect().execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    cluster.stop()
    terminal.wait_for("Connection refused", "job=export")
    terminal.press("s", "Enter")
    terminal.wait_for("nothing was changed")
    terminal.press("Escape")
    cluster.start()
    cluster.connect(application_name="afterwards").execute(WORK)
    terminal.wait_for("afterwards", without="No answer")
    assert cluster.view("budgets") == []


def test_it_works_with_the_views_of_0_1_0(make_cluster, top):
    cluster = make_cluster(create_extension=False)
    cluster.sql("CREATE EXTENSION traffic_control VERSION '0.1.0'")
    cluster.connect().execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    with hold_slot(cluster):
        terminal.wait_for("ALTER EXTENSION traffic_control UPDATE", "STATEMENTS (1)")
    terminal.select("tag   job=export")
    terminal.press("s", "Enter")
    terminal.wait_for("In force", "20% CPU")
    cluster.sql("ALTER EXTENSION traffic_control UPDATE")
    terminal.wait_for("20% CPU", without="ALTER EXTENSION")


def test_it_survives_any_size(cluster, app, top):
    app.execute(f"{WORK} {EXPORT}")
    terminal = top(cluster)
    terminal.press("s")
    for width, height in ((1, 1), (12, 4), (40, 9), (300, 100), (80, 24)):
        before = terminal.text()
        terminal.tmux("resize-window", "-x", str(width), "-y", str(height))
        wait_until(lambda before=before: terminal.text() != before)
        terminal.press("Down")
    terminal.press("Escape")
    terminal.wait_for("USAGE", "EVENTS", "q quit")


@pytest.mark.parametrize("way", ["q", "C-c", signal.SIGTERM])
def test_it_leaves_the_terminal_as_it_was(cluster, top, way):
    terminal = top(cluster)
    if isinstance(way, str):
        terminal.press(way)
    else:
        shell = terminal.ask("pane_pid")
        os.kill(int(Path(f"/proc/{shell}/task/{shell}/children").read_text()), way)
    terminal.wait_for("exit 0", without="USAGE")
    assert (terminal.ask("alternate_on"), terminal.ask("cursor_flag")) == ("0", "1")
    terminal.press("echoed")
    terminal.wait_for("echoed")
    wait_until(lambda: not cluster.sql(f"SELECT pid {CONSOLE}"), "its connection to end")
