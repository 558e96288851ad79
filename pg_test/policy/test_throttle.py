"""throttle() and unthrottle(): a budget in one call, undone by another or by time."""

import json
from datetime import timedelta

import psycopg
import pytest
from psycopg.types.json import Jsonb

from pg_test.harness import Background, attempt, refusal, wait_until

REPORT = {"tags": {"job": "report"}}
STATEMENT = "SELECT 1 /*job='report'*/"
CLOSED = {"max_concurrency": 0}
THROTTLE = "SELECT traffic_control.throttle(%s, %s, %s::interval) AS name"


def throttle(cluster, rule=REPORT, budget=CLOSED, duration="1 hour"):
    return cluster.scalar(THROTTLE, [Jsonb(rule), Jsonb(budget), duration])


def unthrottle(cluster, name):
    cluster.sql("SELECT traffic_control.unthrottle(%s)", [name])


def stored(cluster):
    return (cluster.data_directory / "postgresql.auto.conf").read_text()


def names(cluster):
    return sorted(row["name"] for row in cluster.view("budgets"))


def test_from_a_row_of_usage_to_a_limit_in_one_call(cluster, app):
    app.execute("SELECT count(*) FROM generate_series(1, 200000) /*culprit='yes'*/")
    name = cluster.scalar(
        "SELECT traffic_control.throttle(rule, %s)"
        " FROM traffic_control.usage WHERE key = 'culprit'",
        [Jsonb(CLOSED)],
    )
    assert f'budget "{name}"' in refusal(app, "SELECT 1 /*culprit='yes'*/").message_primary
    app.execute("SELECT 1")
    budget, [rule] = cluster.budget(name), cluster.view("rules")
    assert (budget["mode"], budget["source"]) == ("enforce", "throttles")
    remaining = rule["expires_at"] - cluster.scalar("SELECT now()")
    assert timedelta(minutes=58) < remaining <= timedelta(hours=1)

    unthrottle(cluster, name)
    app.execute("SELECT 1 /*culprit='yes'*/")
    assert cluster.view("budgets") == cluster.view("rules") == []
    assert "traffic_control" not in stored(cluster)


def test_without_a_budget_it_gives_low_priority_and_refuses_nothing(cluster, app):
    name = cluster.scalar("SELECT traffic_control.throttle(%s)", [Jsonb(REPORT)])
    app.execute(STATEMENT)
    assert cluster.view("budgets", name=name, mode="enforce", admitted=1)
    assert '"priority":"low"' in stored(cluster)


def test_a_given_name_and_mode_are_kept(cluster, app):
    assert throttle(cluster, budget={"name": "trial", "mode": "warn", **CLOSED}) == "trial"
    app.execute(STATEMENT)
    assert cluster.budget("trial")["warned"] == 1


def test_calling_again_with_a_name_changes_that_throttle(cluster, app):
    throttle(cluster, budget={"name": "incident", "max_concurrency": 5})
    app.execute(STATEMENT)
    throttle(cluster, budget={"name": "incident", **CLOSED})
    refusal(app, STATEMENT)
    assert len(cluster.view("rules")) == 1
    throttle(cluster, {"tags": {"job": "mail"}}, {"name": "incident", **CLOSED})
    refusal(app, STATEMENT)
    refusal(app, "SELECT 1 /*job=mail*/")


def test_calls_at_once_lose_nothing(cluster, app):
    old = throttle(cluster)
    *adders, remover = (cluster.connect_superuser() for _ in range(7))
    calls = [
        Background(adder, THROTTLE, [Jsonb({"tags": {"n": n}}), Jsonb(CLOSED), "1 hour"])
        for n, adder in enumerate(adders)
    ]
    Background(remover, "SELECT traffic_control.unthrottle(%s)", [old]).result()
    added = [call.result()[0]["name"] for call in calls]
    assert names(cluster) == sorted(added)
    for n, name in enumerate(added):
        assert f'"{name}"' in refusal(app, f"SELECT 1 /*n={n}*/").message_primary
    app.execute(STATEMENT)


def test_an_open_transaction_does_not_hold_up_the_next_call(cluster):
    with cluster.connect_superuser() as first, first.transaction():
        first.execute(THROTTLE, [Jsonb(REPORT), Jsonb(CLOSED), "1 hour"])
        cluster.sql("SET lock_timeout = '10s'")
        throttle(cluster, {"tags": {"job": "mail"}})
    assert len(names(cluster)) == 2


def test_a_bad_call_names_the_cause_and_changes_nothing(cluster):
    cluster.set_policy([{"name": "configured"}])
    throttle(cluster)
    before = stored(cluster), cluster.status()["policy_hash"]
    for rule, budget, duration, cause in (
        (REPORT, {"server_shar": 10}, "1h", "server_share"),
        (REPORT, {"max_wait": 5}, "1h", "unit"),
        (REPORT, {"name": "configured"}, "1h", "another setting"),
        (REPORT, [CLOSED], "1h", "budget"),
        ({"tag": {"job": "report"}}, CLOSED, "1h", "tags"),
        ({"remote_address": "nowhere"}, CLOSED, "1h", "remote_address"),
        ({**REPORT, "expires_at": "2001-01-01T00:00:00Z"}, CLOSED, "1h", "expired"),
        ({"tags": {"job": "x" * 300_000}}, CLOSED, "1h", "256 kB"),
        (None, CLOSED, "1h", "rule"),
        (REPORT, CLOSED, "0", "duration"),
        (REPORT, CLOSED, "-1h", "duration"),
    ):
        with pytest.raises(psycopg.errors.InvalidParameterValue, match=cause):
            throttle(cluster, rule, budget, duration)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="rule must not be null"):
        cluster.sql("SELECT traffic_control.throttle(NULL, '{}')")
    for name in ("configured", "typo", None):
        with pytest.raises(psycopg.errors.UndefinedObject):
            unthrottle(cluster, name)
    cluster.reload()
    assert (stored(cluster), cluster.status()["policy_hash"]) == before


def test_it_expires_and_is_dropped_by_the_next_call(cluster, app):
    throttle(cluster, budget={"name": "brief", **CLOSED}, duration="1.5 s")
    [rule] = cluster.view("rules")
    waiter = Background(
        cluster.connect(), "SELECT traffic_control.wait('brief'), clock_timestamp()"
    )
    wait_until(lambda: not attempt(app, STATEMENT), "the throttle to expire")
    assert cluster.scalar("SELECT clock_timestamp()") >= rule["expires_at"]
    [waited] = waiter.result()
    assert waited["wait"]
    assert waited["clock_timestamp"] >= rule["expires_at"]
    assert [rule["active"] for rule in cluster.view("rules")] == [False]

    lasting = throttle(cluster, duration=None)
    assert names(cluster) == [lasting]
    assert [rule["expires_at"] for rule in cluster.view("rules")] == [None]
    assert "brief" not in stored(cluster)


def test_it_survives_a_restart(make_cluster):
    cluster = make_cluster()
    name = throttle(cluster)
    cluster.restart()
    refusal(cluster.connect(), STATEMENT)
    unthrottle(cluster, name)
    cluster.restart()
    cluster.connect().execute(STATEMENT)


def test_later_edits_of_postgresql_conf_take_effect(cluster, app):
    name = throttle(cluster)
    cluster.set_policy(
        [{"name": "mail", "mode": "enforce", **CLOSED}],
        [{"budget": "mail", "tags": {"job": "mail"}}],
    )
    refusal(app, STATEMENT)
    refusal(app, "SELECT 1 /*job=mail*/")
    assert cluster.status()["config_warning"] is None
    unthrottle(cluster, name)
    assert names(cluster) == ["mail"]


def test_other_settings_of_alter_system_are_kept(cluster):
    cluster.sql("ALTER SYSTEM SET work_mem = '7MB'")
    unthrottle(cluster, throttle(cluster))
    cluster.reload()
    assert cluster.scalar("SHOW work_mem") == "7MB"


@pytest.mark.parametrize(
    "text",
    [
        "o'neil''s",
        'say "hi"',
        "c:\\new\\'x\\",
        "日本語 é 🚦",
        "x' # \\nwork_mem = '9MB",
        "%s $1 $$",
    ],
)
def test_text_stays_text(cluster, text):
    value = f"{text}\n{text}"
    assert throttle(cluster, {"tags": {"job": value}}, {"name": text, **CLOSED}) == text
    # The next call reads the first back from the file.
    other = throttle(cluster)
    encoded = "".join(f"%{byte:02X}" for byte in value.encode())
    error = refusal(cluster.connect(), f"SELECT 1 /*job='{encoded}'*/")
    assert f'budget "{text}"' in error.message_primary
    assert cluster.sql("SELECT name FROM pg_file_settings WHERE sourcefile ~ 'auto.conf$'") == [
        {"name": "traffic_control.throttles"}
    ]
    unthrottle(cluster, text)
    assert names(cluster) == [other]


def test_a_syntax_error_in_postgresql_conf_is_reported(cluster):
    with (cluster.data_directory / "postgresql.conf").open("a") as file:
        file.write(f"traffic_control.budgets = '{json.dumps([{'name': 'a'}], indent=1)}'\n")
    with pytest.raises(psycopg.errors.ConfigFileError, match="syntax error"):
        throttle(cluster)
    assert "traffic_control" not in stored(cluster)


def test_superusers_who_throttle_themselves_are_told_the_way_out(cluster):
    name = throttle(cluster, {"application_name": "psql"})
    own = cluster.connect_superuser(application_name="psql")
    undo = f"SELECT traffic_control.unthrottle('{name}')"
    assert "traffic_control.bypass" in refusal(own, undo).message_hint
    own.execute("SET traffic_control.bypass = on")
    own.execute(undo)
    assert names(cluster) == []


def test_a_standby_has_throttles_of_its_own(cluster, app):
    standby = cluster.standby()
    name = throttle(standby)
    refusal(standby.connect(), STATEMENT)
    app.execute(STATEMENT)
    unthrottle(standby, name)
    standby.connect().execute(STATEMENT)
