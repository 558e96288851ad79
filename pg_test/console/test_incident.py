"""A hog with no tag, under the application's own user and name, is limited without harm to it."""

import contextlib
import threading
import time

import psycopg
import pytest

from pg_test.harness import Background, wait_until

pytestmark = pytest.mark.timeout(900)

HOG = "SELECT count(*) FROM (SELECT generate_series(1, 100000000000)) hog"
HOGGING_SECONDS = 5


class Application:
    """Sends cheap statements without a break, and keeps any error."""

    def __init__(self, connection):
        self.served, self.errors, self.over = 0, [], threading.Event()
        self.thread = threading.Thread(target=self.run, args=(connection,), daemon=True)
        self.thread.start()

    def run(self, connection):
        while not self.over.wait(0.005):
            try:
                connection.execute("SELECT balance FROM accounts WHERE id = %s", [self.served % 99])
                self.served += 1
            except psycopg.Error as error:
                self.errors.append(error)


@contextlib.contextmanager
def incident(cluster):
    """On leaving, the hog must be held back and still alive, and the application untouched."""
    cluster.configure({"traffic_control.cpus": 1})
    cluster.connect().execute(
        "CREATE TABLE accounts AS SELECT id, 0 AS balance FROM generate_series(0, 99) id"
    )
    application = Application(cluster.connect(application_name="shop"))
    hogs = [Background(cluster.connect(application_name="shop"), HOG) for _ in range(3)]
    try:
        time.sleep(HOGGING_SECONDS)
        yield

        def open_hogs():
            return [row for row in cluster.view("activity") if row["pid"] in {h.pid for h in hogs}]

        wait_until(lambda: [row["priority"] for row in open_hogs()] == ["low"] * len(hogs))
        wait_until(lambda: any(row["paused_ms"] > 0 for row in open_hogs()), "a hog to make way")
        served = application.served
        wait_until(lambda: application.served > served + 100, "the application to go on")
        [rule], [budget] = cluster.view("rules"), cluster.view("budgets")
        assert int(rule["rule"]["query_id"]) == open_hogs()[0]["query_id"]
        assert (budget["admitted"] <= len(hogs), budget["refused"]) == (True, 0)
        assert application.errors == []
        assert not any(hog.done() for hog in hogs)
    finally:
        application.over.set()
        for hog in hogs:
            hog.connection.cancel()
            hog.join()
        application.thread.join()


def test_in_two_keystrokes(cluster, top):
    with incident(cluster):
        terminal = top(cluster)
        terminal.press("l")
        terminal.wait_for("Lower the priority", "this query alone", "generate_series")
        terminal.press("Enter")
        terminal.wait_for("In force", "paused")


def test_in_two_statements(cluster):
    with incident(cluster):
        heaviest, *_ = cluster.sql(
            "SELECT rule::text, query FROM traffic_control.usage"
            " WHERE kind = 'query_id' ORDER BY server_share_now DESC"
        )
        assert "generate_series" in heaviest["query"]
        cluster.sql("SELECT traffic_control.throttle(%s)", [heaviest["rule"]])
