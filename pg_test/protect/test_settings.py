"""The settings of the guards, and the view that shows them."""

import psycopg
import pytest


def modes(cluster):
    return {row["guard"]: row["mode"] for row in cluster.view("guards") if row["mode"] != "off"}


def test_protect_sets_the_mode_of_each_guard(cluster):
    assert modes(cluster) == {}
    guards = ("cpu", "locks", "memory", "disk", "connections")
    newer = ("pool", "plans", "snapshots", "migrations", "wal")
    for protect, expected in {
        "on": dict.fromkeys(guards, "enforce") | dict.fromkeys(newer, "warn"),
        "all": dict.fromkeys(guards + newer, "enforce"),
        "warn": dict.fromkeys(guards + newer, "warn"),
        "CPU, locks=warn": {"cpu": "enforce", "locks": "warn"},
    }.items():
        cluster.set_policy(protect=protect)
        assert modes(cluster) == expected
    cluster.set_policy(enabled=False)
    assert modes(cluster) == {}


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("protect", "cpu, lock", 'did you mean "locks"?'),
        ("memory_limit", "512", "needs a unit"),
        ("min_free_disk", "120%", "out of range"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(cluster, name, value, cause):
    with pytest.raises(psycopg.errors.InvalidParameterValue) as refused:
        cluster.sql(f"ALTER SYSTEM SET traffic_control.{name} = '{value}'")
    assert cause in refused.value.diag.message_detail

    cluster.set_policy(protect="locks")
    cluster.set_policy(**{name: value})
    assert cause in cluster.status()["config_error"]
    assert modes(cluster) == {"locks": "enforce"}


def test_the_view_is_for_pg_monitor(cluster, app):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("SELECT * FROM traffic_control._guards()")
    cluster.sql("CREATE ROLE member LOGIN IN ROLE pg_monitor")
    row = cluster.connect("member").execute("TABLE traffic_control.guards").fetchone()
    assert row == ("cpu", "off", 0, 0, None)
