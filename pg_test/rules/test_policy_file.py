"""Comments in policy_file, and validate_policy(), which checks a text in place of that file."""

import json

import psycopg
import pytest

from pg_test.harness import attempt, wait_until

COMMENTED = """\
# Ask the data team before changing this.
{
  "budgets": [{"name": "b", "mode": "enforce", "max_concurrency": 0,},], // none at all
  "rules": [
    {"budget": "b", /* nightly */ "tags": {"job": "a//b"},},
  ],
}
"""


def validate(cluster, policy):
    text = policy if isinstance(policy, str) else json.dumps(policy)
    query = "SELECT * FROM traffic_control.validate_policy(%s)"
    return [tuple(row.values()) for row in cluster.sql(query, [text])]


def load(cluster, text, **settings):
    cluster.write_file("policy.json", text)
    cluster.set_policy(policy_file="policy.json", **settings)


def test_a_file_with_comments_is_in_force_until_a_good_one_replaces_it(cluster, app):
    assert validate(cluster, COMMENTED) == []
    load(cluster, COMMENTED)
    assert cluster.status()["config_error"] is None
    assert cluster.view("rules")[0]["rule"] == {"budget": "b", "tags": {"job": "a//b"}}
    for text, cause in [("budgets:\n  - name: b\n", "is YAML"), ("// {}\n", "empty")]:
        load(cluster, text)
        assert cause in cluster.status()["config_error"]
        assert attempt(app, "SELECT 1 /*job='a//b'*/").sqlstate == "53000"


def test_each_problem_has_its_line_and_column(cluster):
    text = COMMENTED.replace("enforce", "on").replace('"budget": "b"', '"budget": "nope"')
    [mode, budget] = validate(cluster, text)
    assert mode[0] == budget[0] == "policy_file"
    assert 'unknown value "on"' in mode[1]
    assert mode[2:] == (3, 37)
    assert 'budget "nope" does not exist' in budget[1]
    assert budget[2:] == (5, 16)


def test_the_text_replaces_the_file_and_stands_beside_the_settings(cluster):
    load(
        cluster,
        COMMENTED,
        budgets=[{"name": "set", "max_concurrency": 1}],
        rules=[{"budget": "gone"}, {"budget": "b", "each": "role"}],
        custom_metrics=[{"name": "mine", "query": "SELECT 1"}],
    )
    same = {"name": "b", "thresholds": {"mine": 1}}
    assert validate(cluster, {"budgets": same, "rules": {"budget": "set"}}) == []
    assert validate(cluster, {}) == [("rules", 'rule 2: budget "b" does not exist', None, None)]
    for policy, words in [
        ({"budgets": [same, {"name": "set"}]}, "repeated"),
        ({"budgets": {"name": "b", "thresholds": {"yours": 1}}}, "unknown metric"),
        ({"budgets": same, "rules": {"budget": "b", "each": "database"}}, "each key"),
    ]:
        [(setting, problem, line, _)] = validate(cluster, policy)
        assert (setting, line) == ("policy_file", 1)
        assert words in problem


def test_the_text_may_use_a_published_budget_or_hide_it(make_cluster):
    cluster = make_cluster()
    shared = {"name": "shared", "max_concurrency": 1}
    cluster.sql("SELECT traffic_control.publish(%s)", [json.dumps({"budgets": shared})])
    wait_until(lambda: cluster.view("budgets"), "the published policy")
    assert validate(cluster, {"rules": {"budget": "shared"}}) == []
    assert validate(cluster, {"budgets": shared, "rules": {"budget": "shared"}}) == []


def test_it_is_for_superusers_and_needs_a_text(cluster, app):
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        app.execute("SELECT traffic_control.validate_policy('{}')")
    with pytest.raises(psycopg.errors.InvalidParameterValue):
        cluster.sql("SELECT traffic_control.validate_policy(NULL)")
    assert "empty" in validate(cluster, "")[0][1]
