"""Settings, and what a reload changes and keeps."""

import json
import os

import psycopg
import pytest

from pg_test.harness import attempt, hold_slot, scalar
from pg_test.one_budget import (
    RULE,
    SLOW_DRAIN,
    TAG,
    TAGGED,
    assert_refused,
    budget,
    counters,
    debt,
    govern,
)

CLOSED = budget(max_concurrency=0)


def policy_text(*budgets):
    return json.dumps({"budgets": budgets, "rules": [RULE]}, indent=2)


def test_defaults(cluster):
    expected = {
        "budgets": "[]",
        "rules": "[]",
        "policy_file": "",
        "throttles": "",
        "enabled": "on",
        "bypass": "off",
        "tags": "",
        "cpus": "0",
        "probe_interval": "30s",
        "sample_interval": "250ms",
        "custom_metrics": "[]",
        "ignore_standbys": "",
        "metrics_database": "postgres",
        "max_buckets": "16384",
        "max_patterns": "16384",
    }
    superuser = cluster.connect_superuser()
    assert {n: scalar(superuser, f"SHOW traffic_control.{n}") for n in expected} == expected


def test_a_reload_is_in_force_for_the_next_statement(cluster, app):
    prepared = cluster.connect()
    for _ in range(10):
        govern(cluster)
        app.execute(TAGGED)
        prepared.execute(TAGGED, prepare=True)
        govern(cluster, max_concurrency=0)
        assert_refused(app, "max_concurrency")
        assert_refused(prepared, "max_concurrency")


def test_a_reload_reaches_an_open_transaction(cluster, app):
    app.execute("BEGIN")
    app.execute(TAGGED)
    govern(cluster, max_concurrency=0)
    assert_refused(app, "max_concurrency")


def test_the_preload_alone_enforces_in_every_database(make_cluster):
    settings = {"traffic_control.budgets": [CLOSED], "traffic_control.rules": [RULE]}
    cluster = make_cluster(settings, create_extension=False)
    for database in ("postgres", "template1"):
        assert_refused(cluster.connect(dbname=database), "max_concurrency")


BAD_BUDGETS = [
    ('[{"name": "b",', "column"),
    ([{"name": "b", "max_concurency": 1}], "max_concurrency"),
    ([{"name": "b", "per_query_limit": 5}], "unit"),
    ([{"name": "b", "server_share": -1}], "server_share"),
    ([{"name": "b", "burst_limit": "1s"}], "server_share"),
    ([{"name": "twice"}, {"name": "twice"}], "twice"),
]


@pytest.mark.parametrize(("bad", "cause"), BAD_BUDGETS)
def test_a_bad_value_is_reported_and_the_last_good_one_stays(cluster, app, bad, cause):
    govern(cluster, max_concurrency=0)
    good_hash = cluster.status()["policy_hash"]
    mark = cluster.log_mark()
    cluster.set_policy(bad, [RULE])

    assert cause in cluster.log_since(mark)
    status = cluster.status()
    assert "traffic_control.budgets" in status["config_error"]
    assert cause in status["config_error"]
    assert status["policy_hash"] == good_hash
    assert_refused(app, "max_concurrency")
    assert_refused(cluster.connect(), "max_concurrency")

    govern(cluster, max_concurrency=0)
    assert cluster.status()["config_error"] is None


def test_bad_rules_leave_the_last_good_rules(cluster, app):
    govern(cluster, max_concurrency=0)
    cluster.set_policy([CLOSED], [{"budget": "b", "usernme": "app"}])
    assert "traffic_control.rules" in cluster.status()["config_error"]
    assert_refused(app, "max_concurrency")


def test_alter_system_refuses_a_bad_value_and_applies_a_good_one(cluster, app):
    govern(cluster)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="max_concurrency"):
        cluster.sql(
            """ALTER SYSTEM SET traffic_control.budgets = '{"name":"b","max_concurency":0}'"""
        )
    assert cluster.status()["config_error"] is None

    cluster.sql(f"ALTER SYSTEM SET traffic_control.budgets = '{json.dumps([CLOSED])}'")
    app.execute(TAGGED)
    cluster.reload()
    assert_refused(app, "max_concurrency")
    cluster.sql("ALTER SYSTEM RESET traffic_control.budgets")
    cluster.reload()
    app.execute(TAGGED)


def test_the_server_starts_without_a_bad_value(make_cluster):
    cluster = make_cluster({"traffic_control.budgets": "[oops", "traffic_control.rules": [RULE]})
    assert "traffic_control.budgets" in cluster.log_since()
    assert "traffic_control.budgets" in cluster.status()["config_error"]
    cluster.connect().execute(TAGGED)
    govern(cluster, max_concurrency=0)
    assert_refused(cluster.connect(), "max_concurrency")


def test_the_policy_file_is_read_at_each_reload(cluster, app):
    cluster.write_file("policy.json", policy_text(CLOSED))
    cluster.set_policy(policy_file="policy.json")
    assert_refused(app, "max_concurrency")

    cluster.write_file("policy.json", policy_text(budget(max_concurrency=1)))
    assert_refused(cluster.connect(), "max_concurrency")
    cluster.reload()
    app.execute(TAGGED)


def test_the_policy_file_adds_to_the_settings(cluster, app):
    cluster.write_file("policy.json", policy_text(budget("filed", max_concurrency=0)))
    cluster.set_policy([CLOSED], [{"budget": "filed", "tags": {"x": 1}}], policy_file="policy.json")
    assert_refused(app, "max_concurrency")
    assert_refused(app, "max_concurrency", "SELECT 1 /*x='1'*/", name="filed")


@pytest.mark.parametrize("damage", ["garbled", "removed"])
def test_a_bad_policy_file_leaves_the_last_good_one(cluster, app, damage):
    path = cluster.write_file("policy.json", policy_text(CLOSED))
    cluster.set_policy(policy_file="policy.json")
    if damage == "garbled":
        path.write_text('{"budgets": [')
    else:
        path.unlink()
    cluster.reload()
    assert "policy" in cluster.status()["config_error"]
    assert_refused(app, "max_concurrency")
    assert_refused(cluster.connect(), "max_concurrency")


def test_a_policy_file_named_on_the_command_line_is_read_at_each_reload(make_cluster):
    cluster = make_cluster()
    cluster.write_file("policy.json", policy_text(CLOSED))
    cluster.arguments = ["-c", "traffic_control.policy_file=policy.json"]
    cluster.restart()
    app = cluster.connect()
    assert_refused(app, "max_concurrency")

    cluster.write_file("policy.json", policy_text(budget()))
    cluster.reload()
    app.execute(TAGGED)


def test_a_reload_keeps_the_debt_and_counters_of_a_name_that_stays(cluster, app):
    limits = {"measure": "wall", "burst_limit": "100 ms", **SLOW_DRAIN}
    govern(cluster, **limits)
    app.execute(f"SELECT pg_sleep(0.3) {TAG}")
    assert_refused(app, "server_share")

    cluster.set_policy([budget("new"), budget(**limits, max_concurrency=5)], [RULE])
    assert counters(cluster, "admitted", "refused") == (1, 1)
    assert counters(cluster, "admitted", "refused", of="new") == (0, 0)
    assert debt(cluster) > 280
    assert_refused(app, "server_share")


def test_a_budget_that_comes_back_starts_afresh(cluster, app):
    govern(cluster, measure="wall", **SLOW_DRAIN)
    app.execute(f"SELECT pg_sleep(0.1) {TAG}")
    cluster.set_policy()
    govern(cluster, measure="wall", **SLOW_DRAIN)
    assert counters(cluster, "admitted") == (0,)
    assert debt(cluster) == 0


def test_a_running_statement_keeps_its_slot_through_reloads(cluster, app):
    govern(cluster, max_concurrency=5)
    with hold_slot(cluster, TAG):
        cluster.set_policy([budget("new"), budget(max_concurrency=1)], [RULE])
        assert_refused(app, "max_concurrency")
    app.execute(TAGGED)
    assert counters(cluster, "running") == (0,)


def test_a_statement_that_outlives_its_budget_frees_nothing_of_another(cluster, app):
    govern(cluster, max_concurrency=1)
    with hold_slot(cluster, TAG) as orphan:
        cluster.set_policy()
        new_rule = {"budget": "new", "tags": {"job": "new"}}
        cluster.set_policy([budget("new", max_concurrency=1)], [new_rule])
        with hold_slot(cluster, "/*job=new*/"):
            cluster.sql("SELECT pg_cancel_backend(%s)", [orphan.pid])
            orphan.statement.join()
            assert_refused(app, "max_concurrency", "SELECT 1 /*job=new*/", name="new")


def test_state_starts_empty_after_a_restart(make_cluster):
    cluster = make_cluster()
    govern(cluster, measure="wall", **SLOW_DRAIN)
    cluster.connect().execute(f"SELECT pg_sleep(0.1) {TAG}")
    assert debt(cluster) > 0
    cluster.restart()
    assert (debt(cluster), *counters(cluster, "admitted")) == (0, 0)


def test_enabled_off_admits_everything(cluster, app):
    cluster.set_policy([CLOSED], [RULE], enabled=False)
    app.execute(TAGGED)
    assert cluster.status()["enabled"] is False
    cluster.set_policy([CLOSED], [RULE], enabled=True)
    assert_refused(app, "max_concurrency")


def test_only_a_superuser_can_grant_bypass(cluster, app):
    govern(cluster, max_concurrency=0)
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("SET traffic_control.bypass = on")
    with pytest.raises(psycopg.OperationalError, match="permission denied"):
        cluster.connect(options="-c traffic_control.bypass=on")
    assert "bypass" not in assert_refused(app, "max_concurrency").message_hint

    superuser = cluster.connect_superuser()
    assert "traffic_control.bypass" in assert_refused(superuser, "max_concurrency").message_hint
    superuser.execute("SET traffic_control.bypass = on")
    assert attempt(superuser, TAGGED) is None

    cluster.sql("ALTER ROLE app SET traffic_control.bypass = on")
    assert attempt(cluster.connect(), TAGGED) is None


@pytest.mark.parametrize("setting", ["budgets = '[]'", "enabled = off", "max_buckets = 100"])
def test_a_session_cannot_change_the_policy(cluster, setting):
    with pytest.raises(psycopg.errors.CantChangeRuntimeParam):
        cluster.sql(f"SET traffic_control.{setting}")


@pytest.mark.parametrize("setting", ["budgets", "rules", "throttles"])
def test_the_policy_is_hidden_from_ordinary_users(cluster, app, setting):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute(f"SHOW traffic_control.{setting}")
    cluster.sql("GRANT pg_read_all_settings TO app")
    app.execute(f"SHOW traffic_control.{setting}")


def test_cpus_is_detected_or_set_and_scales_the_default_burst(cluster, app):
    assert 0 < cluster.status()["cpus"] <= len(os.sched_getaffinity(0))
    cluster.set_policy([budget(server_share=10)], [RULE], cpus=8)
    assert cluster.status()["cpus"] == 8
    with hold_slot(cluster, TAG):
        assert cluster.view("buckets")[0]["burst_limit_ms"] == pytest.approx(4000)


def test_cpus_honours_affinity(make_cluster):
    one_cpu = str(min(os.sched_getaffinity(0)))
    assert make_cluster(wrapper=["taskset", "--cpu-list", one_cpu]).status()["cpus"] <= 1


def test_the_policy_hash_tells_policies_apart(cluster):
    hashes = []
    for limit in (1, 2, 1):
        govern(cluster, max_concurrency=limit)
        hashes.append(cluster.status()["policy_hash"])
    assert hashes[0] == hashes[2] != hashes[1]
