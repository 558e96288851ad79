"""Configuration as people type it: through ALTER SYSTEM, a reload and the server's start."""

import json
import os

import psycopg
import pytest
from psycopg.sql import SQL, Identifier

from pg_test.harness import attempt, refusal, scalar
from pg_test.jobs import CLOSED, exceeded, job_policy, job_settings, limit_jobs

REPORT = "SELECT 1 /*job=report*/"
POLICY_TEXT = json.dumps(job_policy(report=CLOSED, été=CLOSED), indent=2, ensure_ascii=False)

#: The setting, its value, and what the message must say.
BAD_VALUES = [
    ("budgets", '[{"name": "a",}]', ["line 1, column 15"]),
    ("budgets", "[{“name”: “a”}]", ["line 1, column 3"]),
    ("budgets", '[{"name": "a", "max_concurency": 1}]', ['budget 1 ("a")', '"max_concurrency"?']),
    ("budgets", '[{"name": "a", "max_wait": 500}]', ["max_wait", "needs a unit"]),
    ("budgets", '[{"name": "a", "server_share": 150}]', ["server_share", "out of range"]),
    ("budgets", '[{"name": "a", "burst_limit": "1s"}]', ["needs server_share"]),
    ("budgets", '[{"name": "a"}, {"name": "a"}]', ["budget 2", "repeated"]),
    ("budgets", '[{"name": "a", "mode": "off", "Mode": "warn"}]', ['"mode" is repeated']),
    ("budgets", '[{"name": "a", "100%s%n": 1}]', ['unknown key "100%s%n"']),
    ("budgets", "[" * 50_000, ["nested"]),
    ("rules", '{"tags":' * 10_000, ["nested"]),
    ("rules", '[{"budget": "a", "remote_address": "10.0.0/8"}]', ["rule 1", "remote_address"]),
    ("rules", '[{"budget": "a", "expires_at": "2040-01-01 10:00"}]', ["needs a time zone"]),
    ("rules", "[" + " " * 256 * 1024 + "]", ["256 kB", "policy_file"]),
    ("policy_file", "absent.json", ["absent.json", "No such file"]),
    ("custom_metrics", '[{"name": "backlog"}]', ['"query" is required']),
]


def alter_system(cluster, setting, value):
    name = Identifier("traffic_control", setting)
    cluster.admin.execute(SQL("ALTER SYSTEM SET {} = {}").format(name, value))


def assert_says(message, setting, causes):
    for expected in (f"traffic_control.{setting}", *causes):
        assert expected in message


def test_loose_typing_is_accepted(cluster, app):
    alter_system(
        cluster,
        "budgets",
        ' {"Name": " report ", "MODE": "Enforce", "Max_Concurrency": "0", "server_share": " 20% ",'
        ' "burst_limit": "1.5 S", "max_wait": 0, "cancel_after": "2MIN", "measure": "WALL"} ',
    )
    alter_system(
        cluster,
        "rules",
        '{"Budget": "report", "TAGS": {"tenant": 7, "bulk": true}, "command": " select ",'
        ' "remote_address": "127.0.0.9/8"}',
    )
    cluster.reload()
    expected = {
        "mode": "enforce",
        "measure": "wall",
        "server_share": 20,
        "burst_limit_ms": 1500,
        "cancel_after_ms": 120_000,
    }
    assert cluster.budget("report").items() >= expected.items()
    assert refusal(app, "SELECT 1 /*tenant=7,bulk=true*/").message_primary == exceeded("report")
    assert attempt(app, "SELECT 1 /*tenant=7*/") is None


def test_an_empty_string_or_a_removed_line_clears_the_policy(cluster, app):
    for nothing in ("", "  ", None):
        limit_jobs(cluster, report=CLOSED)
        refusal(app, REPORT)
        cluster.set_policy(nothing, nothing)
        assert attempt(app, REPORT) is None
        assert (cluster.view("budgets"), cluster.status()["config_error"]) == ([], None)


def test_json_over_several_lines_never_spoils_postgresql_auto_conf(cluster):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="newline"):
        alter_system(cluster, "budgets", '[\n  {"name": "report"}\n]')
    assert cluster.sql("SELECT error FROM pg_file_settings WHERE error IS NOT NULL") == []


def test_alter_system_rejects_bad_values(cluster):
    for setting, value, causes in BAD_VALUES:
        with pytest.raises(psycopg.errors.InvalidParameterValue) as raised:
            alter_system(cluster, setting, value)
        assert_says(str(raised.value), setting, causes)
    assert "traffic_control" not in (cluster.data_directory / "postgresql.auto.conf").read_text()


def test_a_reload_keeps_the_last_good_value(cluster, app):
    good = job_settings(report=CLOSED)
    cluster.configure(good)
    policy_hash = cluster.status()["policy_hash"]
    for setting, value, causes in BAD_VALUES:
        name, mark = f"traffic_control.{setting}", cluster.log_mark()
        cluster.configure({name: value})
        assert_says(cluster.status()["config_error"], setting, causes)
        assert_says(cluster.log_since(mark), setting, causes)
        assert cluster.status()["policy_hash"] == policy_hash
        refusal(app, REPORT)
        refusal(cluster.connect(), REPORT)
        cluster.write_settings({name: good.get(name)})
    cluster.reload()
    assert cluster.status()["config_error"] is None


def test_a_server_starts_without_its_bad_values(make_cluster):
    bad = {"budgets": "[" * 50_000, "rules": '[{"bugdet": "a"}]', "policy_file": "absent.json"}
    cluster = make_cluster({f"traffic_control.{name}": value for name, value in bad.items()})
    for setting, cause in zip(bad, ["nested", '"budget"?', "absent.json"], strict=True):
        assert_says(cluster.status()["config_error"], setting, [cause])
        assert_says(cluster.log_since(), setting, [cause])
    assert scalar(cluster.connect(), REPORT) == 1

    cluster.set_policy(**job_policy(report=CLOSED), policy_file=None)
    assert cluster.status()["config_error"] is None
    refusal(cluster.connect(), REPORT)

    os.mkfifo(cluster.data_directory / "pipe")
    cluster.write_settings({"traffic_control.policy_file": "pipe"})
    cluster.restart()
    assert "not a regular file" in cluster.status()["config_error"]
    refusal(cluster.connect(), REPORT)


def test_a_syntax_error_in_postgresql_conf_leaves_the_policy_alone(cluster, app):
    limit_jobs(cluster, report=CLOSED)
    settings = (cluster.data_directory / "postgresql.conf").read_text()
    cluster.write_file("postgresql.conf", settings + "traffic_control.rules = '[\n]'\n")
    mark = cluster.log_mark()
    cluster.sql("SELECT pg_reload_conf()")
    cluster.wait_for_log("no changes were applied", mark)
    refusal(app, REPORT)
    refusal(cluster.connect(), REPORT)
    assert "syntax error" in cluster.status()["config_error"]


@pytest.mark.parametrize(
    ("name", "value"), [("cpus", -1), ("enabled", "maybe"), ("probe_interval", "1 week")]
)
def test_a_bad_plain_setting_is_shown_in_status(cluster, name, value):
    cluster.set_policy(**{name: value})
    assert f"traffic_control.{name}: expected " in cluster.status()["config_error"]
    cluster.set_policy(**{name: None})
    assert cluster.status()["config_error"] is None


def test_a_reload_that_postgres_rejects_whole_changes_no_policy(cluster, app):
    limit_jobs(cluster, report=CLOSED)
    cluster.write_settings({"traffic_control.rules": "[]", "work_mme": "4MB"})
    mark = cluster.log_mark()
    cluster.sql("SELECT pg_reload_conf()")
    cluster.wait_for_log("no changes were applied", mark)
    refusal(app, REPORT)


def test_settings_in_an_included_file(cluster, app):
    cluster.write_file("extra.conf", 'Traffic_Control.RULES = \'{"budget": "report"}\'\n')
    cluster.configure({**job_settings(report=CLOSED), "include": "extra.conf"})
    assert refusal(app, "SELECT 1").message_primary == exceeded("report")


def test_a_rule_without_its_budget_is_inert_and_says_so(cluster, app):
    mark = cluster.log_mark()
    cluster.set_policy([{"name": "reports", "mode": "enforce", **CLOSED}], [{"budget": "reprots"}])
    [rule] = cluster.view("rules", active=False)
    assert "reprots" in rule["problem"]
    assert rule["problem"] in cluster.log_since(mark)
    assert attempt(app, REPORT) is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_policy_file_as_editors_save_it(cluster, app, encoding):
    cluster.write_file("my policy.json", POLICY_TEXT.replace("\n", "\r\n").encode(encoding))
    alter_system(cluster, "policy_file", "my policy.json")
    cluster.reload()
    assert refusal(app, "SELECT 1 /*job=été*/").message_primary == exceeded("été")


def write_many(key, entries):
    return lambda path: path.write_text(json.dumps({key: list(entries())}))


def write_huge(path):
    with path.open("wb") as file:
        file.truncate(2**36)


def write_unreadable(path):
    path.write_text(POLICY_TEXT)
    path.chmod(0)


BAD_FILES = {
    "missing": (lambda path: None, "No such file"),
    "unreadable": (write_unreadable, "Permission denied"),
    "FIFO": (os.mkfifo, "not a regular file"),
    "directory": (os.mkdir, "not a regular file"),
    "link to itself": (lambda path: path.symlink_to(path), "symbolic links"),
    "half written": (lambda path: path.write_text(POLICY_TEXT[:40]), "line 4"),
    "LATIN1": (lambda path: path.write_text(POLICY_TEXT, "latin1"), "invalid UTF-8"),
    "deeply nested": (lambda path: path.write_text('{"rules":' + "[" * 5_000_000), "nested"),
    "64 GB": (write_huge, "32 MB"),
    "many budgets": (
        write_many("budgets", lambda: ({"name": f"b{n}"} for n in range(10_001))),
        "10000",
    ),
    "many rules": (write_many("rules", lambda: [{"budget": "b"}] * 100_001), "100000"),
}


@pytest.mark.parametrize("kind", BAD_FILES)
def test_a_bad_policy_file_leaves_the_last_good_one_in_force(cluster, app, kind):
    spoil, cause = BAD_FILES[kind]
    path = cluster.write_file("spoiled.json", POLICY_TEXT)
    cluster.set_policy(policy_file=path.name)
    path.unlink()
    spoil(path)
    try:
        cluster.reload()
        assert_says(cluster.status()["config_error"].replace(",", ""), "policy_file", [cause])
        refusal(app, REPORT)
        refusal(cluster.connect(), REPORT)
        with pytest.raises(psycopg.errors.InvalidParameterValue) as raised:
            alter_system(cluster, "policy_file", path.name)
        assert cause in str(raised.value).replace(",", "")
    finally:
        path.rmdir() if kind == "directory" else path.unlink(missing_ok=True)


def test_a_policy_file_behind_a_link_that_is_swapped(cluster, app):
    link = cluster.data_directory / "current.json"
    for name, limits in [("closed.json", CLOSED), ("open.json", {})]:
        link.unlink(missing_ok=True)
        link.symlink_to(cluster.write_file(name, json.dumps(job_policy(report=limits))))
        cluster.set_policy(policy_file=link)
        assert (attempt(app, REPORT) is None) == (name == "open.json")


def test_alter_system_reset_brings_back_postgresql_conf(cluster, app):
    limit_jobs(cluster, report=CLOSED)
    alter_system(cluster, "rules", "[]")
    cluster.reload()
    assert attempt(app, REPORT) is None
    cluster.sql("ALTER SYSTEM RESET ALL")
    cluster.reload()
    refusal(app, REPORT)


def test_a_bad_number_keeps_its_last_value_while_the_rest_of_a_reload_applies(cluster, app):
    cluster.set_policy(cpus=3)
    for typo in ("two", "-1", "NaN"):
        mark = cluster.log_mark()
        cluster.set_policy(**job_policy(report=CLOSED), cpus=typo, enabled="of course", rule="[]")
        assert cluster.status()["cpus"] == 3
        for name in ("cpus", "enabled", "rule"):
            assert f'"traffic_control.{name}"' in cluster.log_since(mark)
        refusal(app, REPORT)


def test_a_server_starts_despite_bad_numbers_and_misspelled_settings(make_cluster):
    typos = {"max_buckets": 1, "max_patterns": "lots", "tags": "report", "budget": "[]"}
    settings = {f"traffic_control.{name}": value for name, value in typos.items()}
    cluster = make_cluster(settings | job_settings(report=CLOSED))
    for name in settings:
        assert f'"{name}"' in cluster.log_since()
    refusal(cluster.connect(), REPORT)


def test_the_command_line_wins_and_other_settings_still_reload(make_cluster):
    rules = json.dumps(job_policy(report={})["rules"])
    arguments = ["-c", f"traffic_control.rules={rules}", "-c", "client_encoding=UTF8"]
    cluster = make_cluster(arguments=arguments)
    app = cluster.connect()
    cluster.set_policy(job_policy(report=CLOSED)["budgets"], [])
    refusal(app, REPORT)


def test_a_policy_file_that_holds_null_lifts_nothing(cluster, app):
    cluster.write_file("policy.json", POLICY_TEXT)
    cluster.set_policy(policy_file="policy.json")
    cluster.write_file("policy.json", "null\n")
    cluster.reload()
    assert "the policy is null" in cluster.status()["config_error"]
    refusal(app, REPORT)
