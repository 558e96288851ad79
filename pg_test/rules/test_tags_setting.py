"""`traffic_control.tags`, for clients that cannot write comments."""

import psycopg
import pytest

from pg_test.harness import attempt, refusal, scalar
from pg_test.jobs import CLOSED, exceeded, limit_jobs, record_tags, tags_of


@pytest.fixture
def tags(cluster):
    record_tags(cluster)
    return lambda connection, comment="": tags_of(cluster, connection, f"SELECT 1 {comment}")


@pytest.mark.parametrize("undo", ["RESET traffic_control.tags", "RESET ALL", "DISCARD ALL"])
def test_set_lasts_until_it_is_undone(tags, app, undo):
    app.execute("SET traffic_control.tags = 'job=report, tenant = 7'")
    assert tags(app) == {"job": "report", "tenant": "7"}
    app.execute(undo)
    assert tags(app) == {}


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_set_local_ends_with_the_transaction(tags, app, end):
    app.execute("SET traffic_control.tags = 'job=web'")
    app.execute("BEGIN; SET LOCAL traffic_control.tags = 'tenant=7'")
    assert tags(app) == {"tenant": "7"}
    app.execute(end)
    assert tags(app) == {"job": "web"}


def test_a_rollback_to_a_savepoint_restores_the_tags(tags, app):
    app.execute("BEGIN; SET traffic_control.tags = 'n=1'; SAVEPOINT one")
    app.execute("SELECT set_config('traffic_control.tags', 'n=2', true)")
    assert tags(app) == {"n": "2"}
    app.execute("ROLLBACK TO one")
    assert tags(app) == {"n": "1"}


def test_a_function_keeps_its_own_tags_to_itself(tags, app):
    app.execute(
        "CREATE FUNCTION tagged() RETURNS int LANGUAGE sql"
        " SET traffic_control.tags = 'job=inner' AS 'SELECT 1'"
    )
    app.execute("SET traffic_control.tags = 'job=outer'")
    assert tags(app, ", tagged()") == tags(app) == {"job": "outer"}


def test_defaults_of_a_role_a_database_and_a_connection(tags, cluster):
    cluster.sql("CREATE ROLE etl LOGIN; ALTER ROLE etl SET traffic_control.tags = 'from=role'")
    cluster.sql("CREATE DATABASE shop")
    cluster.sql("ALTER DATABASE shop SET traffic_control.tags = 'from=database'")
    assert tags(cluster.connect(dbname="shop")) == {"from": "database"}
    assert tags(cluster.connect("etl", "shop")) == {"from": "role"}
    connection = cluster.connect("etl", options="-c traffic_control.tags=from=options,n=1")
    assert tags(connection) == {"from": "options", "n": "1"}


def test_a_reload_changes_the_default_of_open_connections(tags, cluster, app):
    assert tags(app) == {}
    cluster.configure({"traffic_control.tags": "site=north"})
    assert tags(app) == {"site": "north"}


def test_a_comment_wins_key_by_key(tags, app):
    app.execute("SET traffic_control.tags = 'job=web,tenant=7'")
    assert tags(app, "/*job='report'*/") == {"job": "report", "tenant": "7"}
    assert tags(app) == {"job": "web", "tenant": "7"}


def test_one_text_follows_the_setting(cluster, app):
    limit_jobs(cluster, report=CLOSED)
    for job in ("web", "report") * 2:
        app.execute(f"SET traffic_control.tags = 'job={job}'")
        assert (attempt(app, "SELECT 1") is not None) == (job == "report")
    app.execute("RESET traffic_control.tags")
    error = refusal(app, "SELECT 1; SET LOCAL traffic_control.tags = 'job=report'; SELECT 1")
    assert error.message_primary == exceeded("report")
    assert scalar(app, "SELECT 1") == 1


@pytest.mark.parametrize(("value", "cause"), [("report", "key=value"), ('job="a', "never closed")])
def test_a_value_that_is_not_pairs_is_rejected(tags, cluster, app, value, cause):
    app.execute("SET traffic_control.tags = 'job=web'")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=cause):
        app.execute(f"SET traffic_control.tags = '{value}'")
    assert tags(app) == {"job": "web"}
    with pytest.raises(psycopg.OperationalError, match=cause):
        cluster.connect(options=f"-c traffic_control.tags={value}")
