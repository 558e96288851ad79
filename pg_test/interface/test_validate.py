"""validate(): finding the problems of a policy before it is applied."""

import json

import psycopg
import pytest
from psycopg.sql import SQL

REPORTS = {"name": "reports", "mode": "enforce", "server_share": 20}
RULE = {"budget": "reports", "tags": {"job": "report"}}


def as_text(value):
    return value if value is None or isinstance(value, str) else json.dumps(value)


def validate(cluster, budgets, rules):
    query = "SELECT * FROM traffic_control.validate(%s, %s)"
    found = cluster.sql(query, [as_text(budgets), as_text(rules)])
    return [(row["setting"], row["problem"]) for row in found]


@pytest.mark.parametrize(
    ("budgets", "rules"),
    [([REPORTS], [RULE]), (REPORTS, RULE), ("", ""), ("[]", "[]"), (None, None)],
)
def test_a_good_policy_has_no_rows(cluster, budgets, rules):
    assert validate(cluster, budgets, rules) == []


@pytest.mark.parametrize(
    ("budgets", "rules", "setting", "words"),
    [
        ('[{"name": "a",]', [], "budgets", ["line 1", "column"]),
        ([{"name": "a", "server_shar": 5}], [], "budgets", ["server_shar", "server_share"]),
        ([{"name": "a", "max_wait": 5}], [], "budgets", ["max_wait", "unit"]),
        ([{"name": "a", "server_share": 500}], [], "budgets", ["server_share", "500"]),
        ([{"name": "a", "burst_limit": "1s"}], [], "budgets", ["burst_limit", "server_share"]),
        ([{"name": "twin"}, {"name": "twin"}], [], "budgets", ["twin", "repeated"]),
        ([{"name": "a", "thresholds": {"lag": 1}}], [], "budgets", ["lag", "metric"]),
        ([REPORTS], [{"budget": "reprots"}], "rules", ["reprots"]),
        ([REPORTS], [{**RULE, "remote_address": "10.0.0/8"}], "rules", ["remote_address"]),
        ([REPORTS], [{**RULE, "expires_at": "2030-01-01 10:00"}], "rules", ["expires_at"]),
    ],
)
def test_a_problem_names_its_setting_and_cause(cluster, budgets, rules, setting, words):
    [(found_in, problem)] = validate(cluster, budgets, rules)
    assert found_in == setting
    assert [word for word in words if word not in problem] == [], problem


def test_every_problem_is_listed_at_once(cluster):
    budgets = [{"name": "a", "mode": "loud"}, REPORTS, {"name": "b", "max_wait": 5}]
    found = validate(cluster, budgets, [{**RULE, "usernme": "app"}])
    assert [setting for setting, _ in found] == ["budgets", "budgets", "rules"]


def test_the_cause_is_the_one_that_alter_system_gives(cluster):
    budgets = json.dumps([{"name": "a", "max_wait": 5}])
    [(_, problem)] = validate(cluster, budgets, [])
    with pytest.raises(psycopg.errors.InvalidParameterValue) as raised:
        cluster.admin.execute(SQL("ALTER SYSTEM SET traffic_control.budgets = {}").format(budgets))
    assert problem in str(raised.value)


def test_null_budgets_stand_for_those_in_force(cluster):
    assert len(validate(cluster, None, [RULE])) == 1
    cluster.set_policy([REPORTS])
    assert validate(cluster, None, [RULE]) == []
    assert len(validate(cluster, [], [RULE])) == 1


def test_budgets_of_the_policy_file_count(cluster):
    cluster.write_file("policy.json", json.dumps({"budgets": [REPORTS]}))
    cluster.set_policy(policy_file="policy.json")
    assert validate(cluster, [], [RULE]) == []
    [(_, problem)] = validate(cluster, [REPORTS], [])
    assert "policy_file" in problem


def test_it_changes_nothing(cluster):
    before = cluster.status()
    assert validate(cluster, [REPORTS], [RULE]) == []
    assert validate(cluster, "[", "[")
    cluster.reload()
    assert cluster.view("budgets") == []
    for column in ("policy_hash", "config_error"):
        assert cluster.status()[column] == before[column]
