"""`session_throttle` slows, and in the end closes, one connection that sends too fast."""

import contextlib
import time

import psycopg
import pytest

from pg_test.harness import Background, wait_until
from pg_test.one_budget import TAGGED, counters, govern, message

# Five statements run free; after that, each would wait 100 s.
FIVE_THEN_STUCK = {"max_qps": 0.01, "sampling_duration": "500 s"}


def send(connection, count, query=TAGGED):
    """Returns the seconds taken."""
    start = time.monotonic()
    for _ in range(count):
        connection.execute(query)
    return time.monotonic() - start


def send_until_closed(connection):
    start = time.monotonic()
    with pytest.raises(psycopg.errors.InsufficientResources) as closed:
        send(connection, 2000)
    return closed.value.diag, time.monotonic() - start


def test_statements_beyond_the_allowance_are_spaced(cluster, app):
    govern(cluster, session_throttle={"max_qps": 100})
    # The default sampling_duration of 250 ms lets 25 go at once.
    assert send(app, 127) >= 1 * 0.95
    assert counters(cluster, "admitted", "refused") == (127, 0)


def test_only_one_connections_matching_statements_are_slowed(cluster, app):
    govern(cluster, session_throttle=FIVE_THEN_STUCK)
    send(app, 5)
    send(app, 50, "SELECT 'untagged'")
    send(cluster.connect(), 5)
    assert counters(cluster, "admitted", "waited_ms") == (10, 0)


def test_a_delay_is_visible_and_yields_to_cancel(cluster, app):
    govern(cluster, session_throttle=FIVE_THEN_STUCK)
    statement = Background(app, f"{TAGGED};" * 8)
    delayed = "SELECT 1 FROM pg_stat_activity WHERE pid = %s AND wait_event_type = 'Extension'"
    wait_until(lambda: cluster.sql(delayed, [statement.pid]))
    assert counters(cluster, "running") == (0,)
    cluster.sql("SELECT pg_cancel_backend(%s)", [statement.pid])
    assert statement.error().sqlstate == "57014"


def test_a_client_whose_timeout_is_shorter_than_the_spacing_still_gets_its_turns(cluster, app):
    app.execute("SET statement_timeout = '100ms'")
    govern(cluster, session_throttle={"max_qps": 2})

    def has_had_three_turns():
        with contextlib.suppress(psycopg.errors.QueryCanceled):
            app.execute(TAGGED)
        return counters(cluster, "admitted") >= (3,)

    wait_until(has_had_three_turns)


def test_continuous_throttling_closes_the_connection(cluster, app):
    govern(cluster, session_throttle={"max_qps": 20, "throttling_duration": "1 s"})
    closed, seconds = send_until_closed(app)
    assert (closed.severity, closed.message_primary) == ("FATAL", message("session_throttle"))
    assert seconds >= 1
    assert app.closed
    cluster.wait_for_budget("b", running=0, waiting=0)
    cluster.connect().execute(TAGGED)


def test_a_pause_of_continuous_duration_starts_the_count_again(cluster, app):
    throttle = {"max_qps": 20, "throttling_duration": "2 s", "continuous_duration": "200 ms"}
    govern(cluster, session_throttle=throttle)
    for _ in range(4):
        assert send(app, 12) >= 0.2
        time.sleep(0.5)
    assert counters(cluster, "admitted") == (48,)


def test_shorter_pauses_do_not(cluster, app):
    throttle = {"max_qps": 20, "throttling_duration": "1 s", "continuous_duration": "1 h"}
    govern(cluster, session_throttle=throttle)
    send(app, 10)
    time.sleep(1.1)
    with pytest.raises(psycopg.errors.InsufficientResources):
        send(app, 10)
