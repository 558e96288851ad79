"""`publish` shows the difference and applies it; `top` can throttle on the standbys too."""

import pytest

from pg_test.harness import attempt, wait_until

from .terminal import Terminal, environment, run

pytestmark = pytest.mark.timeout(900)

FIRST = """// It's the reports' limit \\ café
{"budgets": [{"name": "reports", "mode": "enforce", "max_concurrency": 0}],
 "rules": [{"budget": "reports", "tags": {"job": "report"}}]}
"""
SECOND = FIRST.replace('"max_concurrency": 0', '"max_concurrency": 4')
REPORT = "SELECT 1 /*job='report'*/"


def publish(server, policy, *options):
    result = run("publish", "-", *options, env=environment(server), stdin=policy)
    return result.returncode, (result.stdout + result.stderr).splitlines()


def policies(server):
    return [row["policy"] for row in server.view("published")]


def test_the_difference_is_shown_and_reaches_a_standby(cluster):
    standby = cluster.standby()
    status, (_, *lines) = publish(cluster, FIRST)
    assert status == 0
    assert lines == [
        '+ budget reports {"max_concurrency": 0, "mode": "enforce"}',
        '+ rule {"budget": "reports", "tags": {"job":"report"}}',
        "Published version 1.",
    ]
    reader = standby.connect()
    wait_until(lambda: attempt(reader, REPORT), "the standby to refuse")

    for server in (cluster, standby):
        status, (heading, *lines) = publish(server, SECOND, "--dry-run")
        assert "version 1 was published by postgres" in heading
        assert (status, lines) == (0, ["~ budget reports", "    max_concurrency: 0 -> 4"])
    assert "No difference" in publish(cluster, FIRST.replace(" ", "  "))[1][-1]
    status, [message] = publish(standby, SECOND)
    assert (status, "is a standby" in message) == (2, True)
    assert policies(cluster) == [FIRST]


def test_nothing_is_published_from_a_bad_file_or_the_wrong_database(cluster):
    for bad in ("", FIRST.replace("enforce", "enfroce")):
        status, [message] = publish(cluster, bad)
        assert (status, ": error: " in message) == (1, True)
    status, [message] = publish(cluster, FIRST, "template1")
    assert (status, 'database "postgres"' in message) == (2, True)
    assert policies(cluster) == []


def test_at_a_terminal_it_asks_and_applies_only_what_it_showed(cluster, tmp_path):
    (path := tmp_path / "policy.json").write_text(FIRST, encoding="utf-16")

    def answer(reply, meanwhile=None):
        with Terminal("publish", path, env=environment(cluster), width=200) as terminal:
            terminal.wait_for("budget reports", "[y/N]")
            if meanwhile:
                publish(cluster, meanwhile)
            terminal.press(reply, "Enter")
            return terminal.wait_for("exit ")

    assert "exit 1" in answer("n")
    assert "someone else has published" in answer("y", meanwhile=SECOND)
    assert policies(cluster) == [SECOND]
    assert "Published version 2" in answer("y")
    cluster.wait_for_budget("reports", max_concurrency=0)


def test_top_throttles_everywhere_and_lifts_several_at_once(cluster, top):
    standby = cluster.standby()
    cluster.connect().execute("SELECT count(*) FROM generate_series(1, 100000) /*job='report'*/")
    terminal = top(cluster)
    terminal.select("tag   job=report")
    terminal.press("s", "Up", "Space", "Enter")
    standby.wait_for_budget("limit-everywhere:tags.job=report", source="published")
    terminal.wait_for("In force", "20% CPU")
    terminal.press("s", "30", "Enter")
    terminal.wait_for("In force: limit:", "30% CPU")
    terminal.press("u", "Enter")
    terminal.wait_for("Lifted")
    wait_until(lambda: cluster.view("budgets") == standby.view("budgets") == [], "both to lift")
