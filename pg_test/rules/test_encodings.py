"""Shared state is one for the server, while each database and client has its own encoding."""

import psycopg
import pytest

from pg_test.harness import notices, refusal, rows, scalar, wait_until
from pg_test.jobs import CLOSED, limit_jobs, record_tags, tags_of

VIEWS = ["budgets", "buckets", "rules", "patterns", "metrics", "events", "usage", "status"]
BURN = b"SELECT count(*) FROM generate_series(1, 100000) "


def create_database(cluster, encoding):
    name = encoding.lower()
    cluster.sql(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
    cluster.connect_superuser(name).execute("CREATE EXTENSION traffic_control")
    return name


def read_views(connection):
    return {view: rows(connection, f"SELECT * FROM traffic_control.{view}") for view in VIEWS}


def watch_each_tenant(cluster):
    cluster.set_policy(
        [{"name": "all", **CLOSED}, {"name": "tenants", "server_share": 1}],
        [{"budget": "all"}, {"budget": "tenants", "each": "tags.tenant"}],
    )


@pytest.mark.parametrize(
    ("encoding", "sent", "shown"),
    [
        ("LATIN1", "Zürich".encode("latin1"), "Zürich"),
        ("EUC_JP", "東京".encode("euc_jp"), "東京"),
        ("SQL_ASCII", "Zürich".encode(), "Zürich"),
        ("SQL_ASCII", b"Z\xfcrich", r"Z\xfcrich"),
    ],
    ids=["LATIN1", "EUC_JP", "SQL_ASCII holding UTF-8", "SQL_ASCII holding other bytes"],
)
def test_tags_of_another_database_are_text_in_a_utf8_one(cluster, encoding, sent, shown):
    database = create_database(cluster, encoding)
    watch_each_tenant(cluster)
    with cluster.connect(dbname=database, client_encoding=encoding) as client:
        client.execute(BURN + b"/*tenant='" + sent + b"'*/")
    wait_until(lambda: cluster.view("usage", key="tenant", value=shown), "the tag in `usage`")
    views = read_views(cluster.admin)
    assert views["events"][0]["tags"] == {"tenant": shown}
    assert shown in [bucket["key"] for bucket in views["buckets"]]


@pytest.mark.parametrize(("encoding", "shown"), [("LATIN1", "é??"), ("SQL_ASCII", "é東京")])
def test_tags_of_a_utf8_database_are_readable_in_another(cluster, app, encoding, shown):
    database = create_database(cluster, encoding)
    watch_each_tenant(cluster)
    app.execute(BURN + "/*tenant='é東京'*/".encode())
    views = read_views(cluster.connect_superuser(database, client_encoding="UTF8"))
    assert views["events"][0]["tags"] == {"tenant": shown}
    assert shown in [bucket["key"] for bucket in views["buckets"]]


def test_one_rule_matches_in_every_encoding(cluster):
    latin1 = create_database(cluster, "LATIN1")
    limit_jobs(cluster, été=CLOSED)
    for database in ("postgres", latin1):
        for encoding in ("UTF8", "LATIN1"):
            client = cluster.connect(dbname=database, client_encoding=encoding)
            refusal(client, "SELECT 1 /*job='été'*/")
            refusal(client, "SELECT 1 /*job='%C3%A9t%C3%A9'*/")
            client.execute("SET traffic_control.tags = 'job=été'")
            refusal(client, "SELECT 1")
    assert cluster.budget("été")["refused"] == 12


def test_a_client_encoding_with_backslashes_inside_characters(cluster):
    record_tags(cluster)
    client = cluster.connect(client_encoding="SJIS")
    assert "表".encode("sjis").endswith(b"\\")
    assert tags_of(cluster, client, "SELECT E'表' /*job='表'*/") == {"job": "表"}


@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1", "SQL_ASCII"])
def test_a_name_that_the_client_cannot_hold_does_not_turn_a_warning_into_an_error(
    cluster, encoding
):
    database = create_database(cluster, encoding)
    rules = [{"budget": "отчёт é", "each": "tags.tenant"}]
    client = cluster.connect(dbname=database, client_encoding="LATIN1")
    warnings = notices(client)
    statement = "SELECT 7 /*tenant='%E6%9D%B1'*/"

    cluster.set_policy([{"name": "отчёт é", "mode": "warn", **CLOSED}], rules)
    assert scalar(client, statement) == 7
    [warning] = warnings
    assert warning["sqlstate"] == "01000"
    assert warning["message_primary"].endswith("exceeded max_concurrency")

    cluster.set_policy([{"name": "отчёт é", "mode": "enforce", **CLOSED}], rules)
    assert refusal(client, statement).message_primary == warning["message_primary"]


def test_a_throttle_typed_in_a_latin1_database_holds_in_a_utf8_one(cluster, app):
    admin = cluster.connect_superuser(create_database(cluster, "LATIN1"))
    rule, budget = '{"tags": {"job": "été"}}', '{"name": "préfet", "max_concurrency": 0}'
    assert scalar(admin, "SELECT traffic_control.throttle(%s, %s)", [rule, budget]) == "préfet"
    wait_until(lambda: cluster.view("budgets", name="préfet"), "the throttle")
    assert "préfet" in refusal(app, "SELECT 1 /*job='été'*/").message_primary
    admin.execute("SELECT traffic_control.unthrottle('préfet')")
    wait_until(lambda: not cluster.view("budgets"), "the throttle to go")


@pytest.mark.parametrize("key", ["username", "role", "database"])
def test_a_name_made_in_a_utf8_database_matches_in_a_latin1_one(cluster, key):
    """Roles and databases are in shared catalogs, which Postgres never converts."""
    cluster.sql('CREATE ROLE "josé" LOGIN')
    cluster.sql("CREATE DATABASE \"josé\" ENCODING 'LATIN1' TEMPLATE template0")
    cluster.set_policy(
        [{"name": "named", "mode": "enforce", **CLOSED}], [{"budget": "named", key: "josé"}]
    )
    refusal(cluster.connect("josé", "josé"), "SELECT 1")


def test_alter_system_in_a_latin1_database_says_why_it_cannot_store_an_accent(cluster):
    admin = cluster.connect_superuser(create_database(cluster, "LATIN1"))
    statement = """ALTER SYSTEM SET traffic_control.budgets = '{"name": "%s"}'"""
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="UTF-8"):
        admin.execute(statement % "é")
    admin.execute(statement % r"\u00e9")
    cluster.reload()
    assert cluster.view("budgets", name="é")
