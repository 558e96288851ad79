"""Who may read each view, call each function, and see or change each setting."""

import psycopg
import pytest

from pg_test.harness import refusal, rows, scalar

VIEWS = (
    "budgets",
    "buckets",
    "rules",
    "patterns",
    "metrics",
    "events",
    "usage",
    "status",
    "event_counts",
)
FOR_EVERYONE = ("check('open')", "wait('open')", "explain('SELECT 1')")
FOR_SUPERUSERS = (
    "validate('[]', '[]')",
    """throttle('{"username": "nobody"}', '{"name": "mine"}')""",
    """throttle('{"username": "nobody"}'::jsonb, '{"name": "mine"}', everywhere => false)""",
    "unthrottle('mine')",
    "reset()",
)
SECRET_SETTINGS = ("budgets", "rules", "throttles", "custom_metrics")


def denied(connection, statement):
    try:
        connection.execute(statement)
    except psycopg.errors.InsufficientPrivilege:
        return True
    return False


def member_of(cluster, role):
    cluster.sql(f"CREATE ROLE member LOGIN IN ROLE {role}")
    return cluster.connect("member")


def test_views_are_for_pg_monitor(cluster, app):
    monitor = member_of(cluster, "pg_monitor")
    for view in VIEWS:
        for source in (view, f"_{view}()"):
            assert denied(app, f"SELECT * FROM traffic_control.{source}"), source
            assert not denied(monitor, f"SELECT * FROM traffic_control.{source}"), source


def test_reading_all_data_does_not_open_the_views(cluster):
    reader = member_of(cluster, "pg_read_all_data")
    assert [v for v in VIEWS if not denied(reader, f"SELECT * FROM traffic_control.{v}")] == []


def test_texts_are_for_those_who_may_see_them_in_pg_stat_statements(make_cluster):
    # On a used server, heavier queries could crowd these out of `usage`.
    cluster = make_cluster()
    app = cluster.connect()
    cluster.sql("CREATE ROLE viewer LOGIN")
    views = ("usage", "patterns", "events")
    for view in views:
        cluster.sql(f"GRANT SELECT ON traffic_control.{view} TO viewer")
        cluster.sql(f"GRANT EXECUTE ON FUNCTION traffic_control._{view} TO viewer")
    cluster.set_policy([{"name": "warns", "max_concurrency": 0}], [{"budget": "warns"}])
    viewer = cluster.connect("viewer")
    theirs = "SELECT count(*) FROM generate_series(?, ?) theirs"
    own = "SELECT sum(own) FROM generate_series(?, ?) own"
    app.execute(theirs.replace("?, ?", "1, 1000000"))
    viewer.execute(own.replace("?, ?", "1, 1000000"))

    def texts(view):
        return {row["query"] for row in rows(viewer, f"SELECT query FROM traffic_control.{view}")}

    for view in views:
        assert {own, "<insufficient privilege>"} <= texts(view), view
        assert theirs not in texts(view), view
    cluster.sql("GRANT pg_read_all_stats TO viewer")
    for view in views:
        assert {own, theirs} <= texts(view), view


def test_functions(cluster, app):
    cluster.set_policy([{"name": "open"}])
    monitor = member_of(cluster, "pg_monitor")
    for call in FOR_EVERYONE:
        assert not denied(app, f"SELECT traffic_control.{call}"), call
    for call in FOR_SUPERUSERS:
        assert denied(app, f"SELECT traffic_control.{call}"), call
        assert denied(monitor, f"SELECT traffic_control.{call}"), call
        assert not denied(cluster.admin, f"SELECT traffic_control.{call}"), call


def test_no_other_function_is_open_to_everyone(cluster):
    found = cluster.sql(
        "SELECT proname FROM pg_proc WHERE pronamespace = 'traffic_control'::regnamespace"
        " AND (prosecdef OR has_function_privilege('app', oid, 'EXECUTE')) ORDER BY 1"
    )
    # The two throttle() only call those that need a grant.
    assert [row["proname"] for row in found] == ["check", "explain", "throttle", "throttle", "wait"]


def test_a_denied_view_names_the_role(cluster, app):
    def hint(connection, statement):
        with pytest.raises(psycopg.errors.InsufficientPrivilege) as caught:
            connection.execute(statement)
        return caught.value.diag.message_hint

    reader = member_of(cluster, "pg_read_all_data")
    for view in (*VIEWS, "activity", "guards", "published"):
        for connection in (app, reader):
            assert "pg_monitor" in hint(connection, f'TABLE "traffic_control".{view}'), view
    cluster.sql("CREATE VIEW status AS SELECT 1")
    assert hint(app, "SELECT traffic_control.check('b') FROM status") is None
    assert hint(app, "SELECT traffic_control.reset()") is None
    app.execute("SET search_path = traffic_control")
    assert "pg_monitor" in hint(app, "SELECT * FROM status")


def test_throttling_can_be_delegated_but_needs_both_grants(cluster, app):
    call = f"SELECT traffic_control.{FOR_SUPERUSERS[1]}"
    cluster.sql("GRANT EXECUTE ON FUNCTION traffic_control.throttle(jsonb, jsonb, interval) TO app")
    assert denied(app, call)
    assert cluster.view("budgets") == []
    cluster.sql("GRANT ALTER SYSTEM ON PARAMETER traffic_control.throttles TO app")
    assert scalar(app, call) == "mine"


def test_only_a_superuser_creates_the_extension(cluster):
    cluster.sql("CREATE DATABASE own OWNER app")
    owner = cluster.connect(dbname="own")
    assert denied(owner, "CREATE EXTENSION traffic_control")


def test_the_policy_is_hidden_from_ordinary_users(cluster, app):
    reader = member_of(cluster, "pg_read_all_settings")
    listed = {row["name"] for row in rows(app, "SELECT name FROM pg_settings")}
    for name in (f"traffic_control.{name}" for name in SECRET_SETTINGS):
        assert name not in listed
        assert denied(app, f"SHOW {name}"), name
        assert not denied(reader, f"SHOW {name}"), name


def test_when_each_setting_can_change(cluster):
    found = cluster.sql(
        "SELECT context, array_agg(split_part(name, '.', 2) ORDER BY name) AS names"
        " FROM pg_settings WHERE name ~ '^traffic_control\\.' AND name !~ 'inject_fault'"
        " AND context <> 'sighup' GROUP BY 1"
    )
    assert {row["context"]: row["names"] for row in found} == {
        "user": ["migration_timeout", "snapshot_timeout", "tags"],
        "superuser": ["bypass"],
        "postmaster": ["max_buckets", "max_patterns", "metrics_database"],
    }


def test_an_ordinary_user_cannot_switch_it_off(cluster, app):
    cluster.set_policy(
        [{"name": "closed", "mode": "enforce", "max_concurrency": 0}],
        [{"budget": "closed", "tags": {"job": "report"}}],
    )
    for statement in (
        "SET traffic_control.bypass = on",
        "SET traffic_control.inject_fault = 'admit'",
        "SELECT set_config('traffic_control.bypass', 'on', false)",
        "ALTER ROLE app SET traffic_control.bypass = on",
        "ALTER SYSTEM SET traffic_control.enabled = off",
    ):
        assert denied(app, statement), statement
    with pytest.raises(psycopg.errors.CantChangeRuntimeParam):
        app.execute("SET traffic_control.enabled = off")
    with pytest.raises(psycopg.OperationalError, match="permission denied"):
        cluster.connect(options="-c traffic_control.bypass=on")
    refusal(app, "SELECT 1 /*job=report*/")

    cluster.sql("ALTER ROLE app SET traffic_control.bypass = on")
    cluster.connect().execute("SELECT 1 /*job=report*/")
