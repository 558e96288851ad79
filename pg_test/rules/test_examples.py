"""The examples of docs/rules.md and of the table of tools in docs/tagging.md."""

import json
import re

from pg_test.docs.examples import blocks
from pg_test.harness import PROJECT_ROOT, attempt
from pg_test.one_budget import budget


def test_each_tool_is_matched_by_its_own_rule_alone(cluster, app):
    page = (PROJECT_ROOT / "docs/tagging.md").read_text()
    tools = re.findall(r'^\| ([^|]+) \| `([^|]+)` \| `("[^|]+)` \| (?:`(.+)` )?\|$', page, re.M)
    assert len(tools) == 9
    cluster.set_policy(
        [budget(max_concurrency=0) | {"name": name} for name, *_ in tools],
        [
            {"budget": name, "each": each or None, **json.loads(f"{{{conditions}}}")}
            for name, _, conditions, each in tools
        ],
    )
    for name, comment, _, each in tools:
        statement = f"{comment}\nSELECT 1"
        query = "SELECT budget, key IS NOT NULL FROM traffic_control.explain(%s) WHERE budget > ''"
        assert app.execute(query, [statement]).fetchall() == [(name, bool(each))]
        assert f'"{name}"' in attempt(app, statement).message_primary


def test_the_policy_of_the_rules_page(cluster):
    [policy] = blocks("docs/rules.md")
    cluster.sql("CREATE ROLE analysts")
    cluster.write_file("policy.json", policy.text)
    cluster.set_policy(policy_file="policy.json")
    assert [(row["active"], row["warning"]) for row in cluster.view("rules")] == [(True, None)] * 2
    cluster.connect(application_name="Metabase v1").execute("-- Metabase:: userID: 9\nSELECT 1")
    assert [row["key"] for row in cluster.view("buckets")] == ["9"]
