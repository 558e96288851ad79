"""Which statements each key of a rule matches."""

from datetime import datetime, timedelta, timezone

import pytest

from pg_test.harness import attempt, hold_slot, scalar, wait_until
from pg_test.one_budget import RULE, TAG, TAGGED, assert_refused, budget, counters, govern


def forbid(cluster, **conditions):
    govern(cluster, {"budget": "b", **conditions}, max_concurrency=0)


def matches(connection, query="SELECT 1"):
    return attempt(connection, query) is not None


def query_id(cluster, query):
    cluster.sql("SET compute_query_id = on")
    return cluster.scalar(f"EXPLAIN (VERBOSE, FORMAT JSON) {query}")[0]["Query Identifier"]


def test_a_rule_without_conditions_matches_all_but_superusers(cluster, app):
    forbid(cluster)
    assert matches(app)
    assert not matches(cluster.connect_superuser())


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT 1 /*job='report',tenant='7'*/", True),
        ("/*tenant='7',extra='x'*/ SELECT /*job='report'*/ 1", True),
        ("SELECT 1; /*job='report',tenant='7'*/", True),
        ("SELECT 1 /*job='other',tenant='7'*/ /*job='report'*/", True),
        ("SELECT 1 /*job='report',tenant='7'*/ /*job='other'*/", False),
        ("SELECT 1 /*job='report'*/", False),
        ("SELECT 1 /*job='Report',tenant='7'*/", False),
        ("SELECT 1 /*job='reports',tenant='7'*/", False),
        ("SELECT $$/*job='report',tenant='7'*/$$", False),
        ("SELECT 1 AS \"/*job='report',tenant='7'*/\"", False),
    ],
)
def test_tags(cluster, app, query, expected):
    forbid(cluster, tags={"job": "report", "tenant": 7})
    assert matches(app, query) == expected


def test_a_comment_counts_for_each_statement_of_its_text_and_no_later_one(cluster, app):
    govern(cluster)
    app.execute(f"SELECT 1; SELECT 2 {TAG}; SELECT 3")
    app.execute("SELECT 1; SELECT 2 /*job='c'*/; SELECT 3")
    assert counters(cluster, "admitted") == (3,)


def test_a_comment_wins_over_the_tags_setting(cluster, app):
    forbid(cluster, tags={"job": "b"})
    app.execute("SET traffic_control.tags = 'job=b'")
    assert matches(app)
    assert not matches(app, "SELECT 1 /*job='c'*/")


def test_execute_has_the_tags_of_its_prepare_and_its_own(cluster, app):
    forbid(cluster, tags={"job": "b", "tenant": 7})
    app.execute(f"PREPARE p AS {TAGGED}")
    assert not matches(app, "EXECUTE p")
    assert matches(app, "EXECUTE p /*tenant='7'*/")
    assert not matches(app, "EXECUTE p /*tenant='7',job='c'*/")


def test_username_is_the_login_and_role_is_the_current_role(cluster, app):
    cluster.sql("CREATE ROLE analyst LOGIN; GRANT analyst TO app")
    forbid(cluster, username="app")
    assert matches(app)
    assert not matches(cluster.connect("analyst"))
    app.execute("SET ROLE analyst")
    assert matches(app)

    forbid(cluster, role="analyst")
    assert matches(app)
    app.execute("RESET ROLE")
    assert not matches(app)
    app.execute("BEGIN; SET LOCAL ROLE analyst")
    assert matches(app)
    app.execute("ROLLBACK")
    assert not matches(app)


def test_database(cluster, app):
    forbid(cluster, database="template1")
    assert matches(cluster.connect(dbname="template1"))
    assert not matches(app)


def test_application_name_is_read_as_each_statement_starts(cluster):
    forbid(cluster, application_name="batch")
    connection = cluster.connect(application_name="batch")
    assert matches(connection)
    connection.execute("SET application_name = 'web'")
    assert not matches(connection)
    assert matches(connection, "SET application_name = 'batch'; SELECT 1")


@pytest.mark.parametrize("key", ["username", "role", "database", "application_name", "command"])
def test_a_comment_never_stands_in_for_another_key(cluster, app, key):
    forbid(cluster, **{key: "UPDATE"})
    assert not matches(app, f"SELECT 1 /*{key}='UPDATE'*/")
    forbid(cluster, tags={key: "UPDATE"})
    assert matches(app, f"SELECT 1 /*{key}='UPDATE'*/")


@pytest.mark.parametrize(
    ("address", "by_tcp", "by_socket"),
    [
        ("127.0.0.1", True, False),
        ("127.0.0.2", False, False),
        ("127.9.9.9/8", True, False),
        ("0.0.0.0/0", True, False),
        ("10.0.0.0/8", False, False),
        ("::1", False, False),
        ("local", False, True),
    ],
)
def test_remote_address(cluster, app, address, by_tcp, by_socket):
    forbid(cluster, remote_address=address)
    assert matches(app) == by_tcp
    assert matches(cluster.connect(host=str(cluster.directory))) == by_socket


@pytest.mark.parametrize(
    ("narrow_mode", "narrow_conditions", "wide_applies"),
    [("enforce", {}, False), ("warn", {}, True), ("enforce", {"username": "app"}, True)],
)
def test_the_longest_prefix_wins_among_equal_rules(
    cluster, app, narrow_mode, narrow_conditions, wide_applies
):
    cluster.set_policy(
        [budget("wide"), budget("narrow", mode=narrow_mode)],
        [
            {"budget": "wide", "remote_address": "127.0.0.0/8"},
            {"budget": "narrow", "remote_address": "127.0.0.0/24", **narrow_conditions},
        ],
    )
    app.execute("SELECT 1")
    assert counters(cluster, "admitted", of="narrow") == (1,)
    assert counters(cluster, "admitted", of="wide") == (int(wide_applies),)


@pytest.mark.parametrize("written_as", [int, str])
def test_query_id(cluster, app, written_as):
    forbid(cluster, query_id=written_as(query_id(cluster, "SELECT 1 + 2")))
    assert matches(app, "select 30 + 40")
    assert matches(cluster.connect_superuser(), "select 30 + 40")
    assert not matches(app, "SELECT 1 - 2")


COMMANDS = {
    "SELECT": "SELECT * FROM t",
    "INSERT": "INSERT INTO t VALUES (1)",
    "UPDATE": "UPDATE t SET a = 2",
    "DELETE": "DELETE FROM t",
    "MERGE": "MERGE INTO t USING (SELECT 1) s ON false WHEN NOT MATCHED THEN DO NOTHING",
    "CREATE INDEX": "CREATE INDEX ON t (a)",
    "VACUUM": "VACUUM t",
    "DO": "DO $$ BEGIN UPDATE t SET a = 3; END $$",
}


@pytest.mark.parametrize("command", COMMANDS)
def test_command(cluster, app, command):
    app.execute("CREATE TABLE t (a int)")
    forbid(cluster, command=command.lower())
    assert [name for name, query in COMMANDS.items() if matches(app, query)] == [command]


@pytest.mark.parametrize(
    ("command", "expected"), [("SELECT", True), ("EXECUTE", True), ("UPDATE", False)]
)
def test_command_of_execute(cluster, app, command, expected):
    app.execute("PREPARE p AS SELECT 1")
    forbid(cluster, command=command)
    assert matches(app, "EXECUTE p") == expected


def test_all_conditions_must_hold(cluster, app):
    forbid(cluster, username="app", application_name="batch", tags={"job": "b"})
    batch = cluster.connect(application_name="batch")
    assert matches(batch, TAGGED)
    assert not matches(batch)
    assert not matches(app, TAGGED)
    assert not matches(cluster.connect_superuser(application_name="batch"), TAGGED)


def test_every_matching_budget_applies_once(cluster, app):
    rules = [RULE, RULE, {"budget": "b", "username": "app"}, {**RULE, "budget": "c"}]
    cluster.set_policy([budget(max_concurrency=1), budget("c")], rules)
    app.execute(TAGGED)
    assert counters(cluster, "admitted") == counters(cluster, "admitted", of="c") == (1,)


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ({"database": "postgres"}, False),
        ({"remote_address": "127.0.0.1"}, False),
        ({"command": "SELECT"}, False),
        ({"tags": {"job": "b"}}, True),
        ({"username": "postgres"}, True),
        ({"role": "postgres"}, True),
        ({"application_name": "psql", "database": "postgres"}, True),
    ],
)
def test_only_narrow_rules_match_a_superuser(cluster, conditions, expected):
    forbid(cluster, **conditions)
    assert matches(cluster.connect_superuser(application_name="psql"), TAGGED) == expected


def test_each_gives_every_tag_value_its_own_slots(cluster, app):
    govern(cluster, {"budget": "b", "each": "tags.tenant"}, max_concurrency=1)
    with hold_slot(cluster, "/*tenant='1'*/"), hold_slot(cluster, "/*tenant='2'*/"):
        assert_refused(app, "max_concurrency", "SELECT 1 /*tenant='1'*/")
        app.execute("SELECT 1 /*tenant='3'*/")
        app.execute("SELECT 1")
        assert {row["key"] for row in cluster.view("buckets", running=1)} == {"1", "2"}
    assert counters(cluster, "admitted") == (3,)


def test_each_gives_every_value_its_own_debt(cluster, app):
    limits = {"measure": "wall", "server_share": 0.01, "burst_limit": "200 ms"}
    govern(cluster, {"budget": "b", "each": "tags.tenant"}, **limits)
    app.execute("SELECT pg_sleep(0.3) /*tenant='1'*/")
    assert matches(app, "SELECT 1 /*tenant='1'*/")
    assert not matches(app, "SELECT 1 /*tenant='2'*/")


@pytest.mark.parametrize(
    ("each", "key"),
    [
        ("username", "app"),
        ("role", "app"),
        ("database", "postgres"),
        ("application_name", "web"),
        ("remote_address", "127.0.0.1"),
        ("command", "SELECT"),
    ],
)
def test_each_names_the_bucket_by_its_value(cluster, each, key):
    govern(cluster, {"budget": "b", "each": each}, max_concurrency=1)
    with hold_slot(cluster, connection=cluster.connect(application_name="web")):
        assert [row["key"] for row in cluster.view("buckets", running=1)] == [key]


@pytest.mark.parametrize(("exemption", "admitted_by_c"), [({"budget": "b"}, 1), ({}, 0)])
def test_exempt_skips_the_named_budget_or_all(cluster, app, exemption, admitted_by_c):
    exempt = {"exempt": True, "tags": {"vip": 1}, **exemption}
    cluster.set_policy(
        [budget(max_concurrency=0), budget("c")], [RULE, exempt, {**RULE, "budget": "c"}]
    )
    assert matches(app, TAGGED)
    assert not matches(app, f"{TAGGED} /*vip='1'*/")
    assert counters(cluster, "admitted", of="c") == (admitted_by_c,)


def test_expires_at_in_either_format(cluster, app):
    forbid(cluster, expires_at=scalar(app, "SELECT (now() + '1 h')::text"))
    assert matches(app)
    forbid(cluster, expires_at="2001-02-03T04:05:06Z")
    assert not matches(app)


def test_a_rule_expires_without_a_reload(cluster, app):
    expiry = datetime.now(timezone(timedelta(hours=-5))) + timedelta(seconds=1)
    forbid(cluster, expires_at=expiry.isoformat())
    wait_until(lambda: not matches(app))
    assert datetime.now(timezone.utc) >= expiry - timedelta(milliseconds=20)
    wait_until(lambda: cluster.view("rules", active=False))


def test_a_rule_for_no_budget_is_inert_and_says_so(cluster, app):
    mark = cluster.log_mark()
    cluster.set_policy([budget(max_concurrency=0)], [{"budget": "ghost"}, RULE])
    assert not matches(app)
    assert matches(app, TAGGED)
    assert "ghost" in cluster.log_since(mark)
    inert, working = sorted(cluster.view("rules"), key=lambda row: row["position"])
    assert "ghost" in inert["problem"]
    assert not inert["active"]
    assert (working["active"], working["problem"], working["rule"]["tags"]) == (
        True,
        None,
        RULE["tags"],
    )
