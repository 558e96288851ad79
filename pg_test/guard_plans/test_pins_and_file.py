"""Pins, and the file that keeps outlines and pins across a restart."""

from dataclasses import replace

import psycopg
import pytest

from pg_test.harness import Cluster, rows, wait_until

from .callers import ENFORCE, ROWS, SETTINGS, Caller, set_up
from .flips import BY_NAME

GOOD, BAD = "orders_account_idx", "Index Scan using orders_pkey"
FLIPS = {
    name: replace(BY_NAME["wrong_index"], name=name) for name in ("pinned", "restored", "later")
}


@pytest.fixture(scope="module")
def learned():
    """Each test goes on from the one before, and the last ones damage the file."""
    with Cluster(SETTINGS) as cluster:
        set_up(cluster, FLIPS.values())
        yield cluster


def pin(cluster, name, function="pin_plan"):
    query_id = Caller(cluster, FLIPS[name]).row()["query_id"]
    cluster.sql(f"SELECT traffic_control.{function}(%s)", [query_id])


def test_a_pin_holds_whatever_the_mode(learned):
    caller = Caller(learned, FLIPS["pinned"])
    pin(learned, "pinned")
    learned.configure({"traffic_control.protect": "off"})
    caller.flip.cause(learned, ROWS)
    assert caller.state() == "pinned"
    assert GOOD in caller.plan()

    learned.restart("immediate")
    caller = Caller(learned, FLIPS["pinned"])
    assert GOOD in caller.plan()
    pin(learned, "pinned", "unpin_plan")
    assert BAD in caller.plan()
    learned.configure(ENFORCE)
    assert [it["what"] for it in learned.view("changes") if "pin" in it["what"]] == ["pin", "unpin"]


@pytest.mark.parametrize(
    ("call", "code", "words"),
    [
        ("pin_plan(42)", "42704", "query 42 has no usual plan"),
        ("unpin_plan(42)", "42704", "query 42 is not pinned"),
        ("pin_plan(NULL)", "22023", "must not be null"),
    ],
)
def test_a_bad_argument_is_named(learned, call, code, words):
    with pytest.raises(psycopg.Error, match=words) as raised:
        learned.sql(f"SELECT traffic_control.{call}")
    assert raised.value.sqlstate == code


def test_who_may_pin_and_see(learned):
    for query in (
        "SELECT traffic_control.pin_plan(1)",
        "SELECT traffic_control.unpin_plan(1)",
        "TABLE traffic_control.plans",
    ):
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            learned.connect().execute(query)
    learned.sql(
        "CREATE ROLE viewer LOGIN; GRANT SELECT ON traffic_control.plans TO viewer;"
        "GRANT EXECUTE ON FUNCTION traffic_control._plans TO viewer"
    )
    seen = rows(
        learned.connect("viewer"), "SELECT DISTINCT query, usual_plan FROM traffic_control.plans"
    )
    assert seen == [{"query": "<insufficient privilege>", "usual_plan": "<insufficient privilege>"}]


def test_outlines_outlast_a_restart(learned):
    Caller(learned, FLIPS["restored"]).flip_and_restore()
    learned.restart()
    assert GOOD in Caller(learned, FLIPS["restored"]).plan()
    Caller(learned, FLIPS["later"]).flip_and_restore()


def test_the_file_is_saved_in_the_background(learned):
    file = learned.data_directory / "traffic_control/plans"
    file.unlink()
    caller = Caller(learned, FLIPS["pinned"])
    caller.flip_and_restore()
    wait_until(file.exists, "the file")
    assert b"pinned.orders" in file.read_bytes()


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda whole: whole[: len(whole) // 2], "truncated or damaged"),
        (lambda whole: whole.replace(b"plans 1\n", b"plans 9\n"), "another version"),
    ],
    ids=["truncated", "newer"],
)
def test_a_bad_file_loses_only_the_outlines(learned, damage, words):
    learned.stop()
    whole = (learned.data_directory / "traffic_control/plans").read_bytes()
    learned.write_file("traffic_control/plans", damage(whole))
    mark = learned.log_mark()
    learned.start()
    assert words in learned.log_since(mark)
    assert learned.view("plans") == []
    assert len(Caller(learned, FLIPS["restored"]).call(7)) == 4
    learned.write_file("traffic_control/plans", whole)
