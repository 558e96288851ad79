"""From each release to this version: first the library, then ALTER EXTENSION UPDATE."""

import pytest

from pg_test.harness import SUPERUSER, notices, refusal, rows, scalar
from pg_test.replicas.publishing import closing, publish, refuses, wait_for_version

VIEWS = ("budgets", "buckets", "rules", "patterns", "metrics", "events", "usage", "status")
UPDATE = "ALTER EXTENSION traffic_control UPDATE"

USERS_OBJECTS = "".join(
    f"CREATE VIEW my_{view} AS SELECT * FROM traffic_control.{view};" for view in VIEWS
)
USERS_GRANTS = """
    GRANT SELECT ON traffic_control.rules, traffic_control.status TO app;
    GRANT EXECUTE ON FUNCTION traffic_control._rules, traffic_control._status TO app;
    GRANT EXECUTE ON FUNCTION traffic_control.throttle(jsonb, jsonb, interval)
        TO "On call" WITH GRANT OPTION;
    REVOKE EXECUTE ON FUNCTION traffic_control._rules FROM pg_monitor;
    REVOKE EXECUTE ON FUNCTION traffic_control.explain FROM PUBLIC;
"""
OBJECTS = """
    SELECT pg_get_functiondef(oid) AS definition, obj_description(oid, 'pg_proc') AS comment,
           ARRAY(SELECT unnest(proacl)::text ORDER BY 1) AS privileges
    FROM pg_proc WHERE pronamespace = 'traffic_control'::regnamespace
    UNION ALL
    SELECT relname || pg_get_viewdef(oid), obj_description(oid, 'pg_class'),
           ARRAY(SELECT unnest(relacl)::text ORDER BY 1)
    FROM pg_class WHERE relnamespace = 'traffic_control'::regnamespace
    ORDER BY 1
"""


def database(cluster, name, script):
    cluster.sql(f"CREATE DATABASE {name}")
    connection = cluster.connect_superuser(name)
    connection.execute(script)
    return connection


@pytest.fixture(params=["0.1.0", "0.2.0"])
def old(cluster, request):
    cluster.sql('CREATE ROLE "On call"')
    return database(cluster, "old", f"CREATE EXTENSION traffic_control VERSION '{request.param}'")


def test_an_update_equals_a_fresh_install_with_the_same_grants(cluster, old):
    old.execute(USERS_OBJECTS + USERS_GRANTS)
    old.execute(UPDATE)
    fresh = database(cluster, "fresh", "CREATE EXTENSION traffic_control;" + USERS_GRANTS)
    assert rows(old, OBJECTS) == rows(fresh, OBJECTS)
    assert not [row for row in rows(old, OBJECTS) if "_replaced" in row["definition"]]

    cluster.set_policy([{"name": "b"}], [{"budget": "b"}])
    assert scalar(old, "SELECT budget FROM my_rules") == "b"
    assert scalar(cluster.connect(dbname="old"), "SELECT budget FROM traffic_control.rules") == "b"


def test_the_functions_behind_views_stay_with_pg_monitor(cluster, old):
    old.execute(UPDATE)
    may = "SELECT has_function_privilege(%s, %s, 'EXECUTE')"
    for function in (f"traffic_control._{view}()" for view in VIEWS):
        assert [scalar(old, may, [role, function]) for role in ("pg_monitor", "app")] == [
            True,
            False,
        ]


def test_grants_that_were_carried_over_are_dumped(cluster, old):
    old.execute(USERS_GRANTS)
    old.execute(UPDATE)
    dump = cluster.run("pg_dump", user=SUPERUSER, dbname="old").stdout
    restored = database(cluster, "restored", "SELECT")
    cluster.run("psql", "-Xv", "ON_ERROR_STOP=1", stdin=dump, user=SUPERUSER, dbname="restored")
    assert rows(restored, OBJECTS) == rows(old, OBJECTS)


def test_grants_in_a_dump_of_the_released_version_are_restored(cluster, old):
    old.execute('GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA traffic_control TO "On call"')
    dump = cluster.run("pg_dump", user=SUPERUSER, dbname="old").stdout
    restored = database(cluster, "restored", "SELECT")
    cluster.run("psql", "-Xv", "ON_ERROR_STOP=1", stdin=dump, user=SUPERUSER, dbname="restored")
    granted = """
        SELECT oid::regprocedure::text FROM pg_proc, aclexplode(proacl)
        WHERE grantee = '"On call"'::regrole ORDER BY 1
    """
    assert rows(restored, granted) == rows(old, granted)
    assert {"oid": "traffic_control.throttle(jsonb,jsonb,interval)"} in rows(restored, granted)


def test_a_view_that_calls_throttle_goes_through_the_update(old):
    old.execute("CREATE VIEW mine AS SELECT traffic_control.throttle('{}', '{\"name\": \"t\"}')")
    said = notices(old)
    old.execute(UPDATE)
    assert said == []
    assert scalar(old, "TABLE mine") == "t"


def test_a_role_whose_grant_was_carried_over_and_revoked_can_be_dropped(old):
    old.execute('GRANT EXECUTE ON FUNCTION traffic_control._status TO "On call"')
    old.execute(UPDATE)
    old.execute('REVOKE EXECUTE ON FUNCTION traffic_control._status FROM "On call"')
    old.execute('DROP ROLE "On call"')


def test_a_view_on_a_replaced_function_does_not_stop_the_update(old):
    old.execute("CREATE VIEW mine AS SELECT enabled FROM traffic_control._status()")
    said = notices(old)
    old.execute(UPDATE)
    assert ["_status_replaced" in notice["message_primary"] for notice in said] == [True]
    assert scalar(old, "TABLE mine") is True


def test_what_0_2_0_published_goes_through_the_update(make_cluster):
    server = make_cluster(create_extension=False)
    server.sql("CREATE EXTENSION traffic_control VERSION '0.2.0'")
    wait_for_version(publish(server, closing("report")), server)
    versions = server.view("published")
    server.sql(UPDATE)
    assert server.view("published") == versions
    assert refuses(server, "report")
    assert publish(server, "{}") == 2


def test_the_library_serves_a_database_that_is_not_updated(cluster, old, app):
    name = scalar(
        old,
        """SELECT traffic_control.throttle('{"tags": {"job": "x"}}',
           '{"max_concurrency": 0, "thresholds": {"xmin_age": 1000000}}')""",
    )
    refusal(app, "SELECT 1 /*job=x*/")
    for view in VIEWS:
        columns = old.execute(f"TABLE traffic_control.{view}").description
        present = cluster.admin.execute(f"TABLE traffic_control.{view}").description
        assert [c.name for c in columns] == [c.name for c in present][: len(columns)]
    assert rows(old, "SELECT name, refused FROM traffic_control.budgets") == [
        {"name": name, "refused": 1}
    ]
    assert scalar(old, "SELECT reason FROM traffic_control.events") == "max_concurrency"
    assert scalar(old, "SELECT ok FROM traffic_control.check(%s)", [name]) is False
    assert scalar(old, "SELECT traffic_control.wait(%s, '1 ms')", [name]) is False
    assert scalar(old, "SELECT budget FROM traffic_control.explain('SELECT 1 /*job=x*/')") == name
    assert rows(old, "SELECT * FROM traffic_control.validate('[]', '[]')") == []
    old.execute("SELECT traffic_control.reset(), traffic_control.unthrottle(%s)", [name])
    app.execute("SELECT 1 /*job=x*/")
