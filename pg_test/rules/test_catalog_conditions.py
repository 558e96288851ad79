"""`member_of` and `table`, whose facts come from the catalogs and change with them."""

import psycopg
import pytest

from pg_test.harness import attempt
from pg_test.one_budget import budget, govern

SCHEMA = """
    CREATE TABLE orders (id int, region int) PARTITION BY LIST (region);
    CREATE TABLE north PARTITION OF orders FOR VALUES IN (1);
    CREATE TABLE south PARTITION OF orders FOR VALUES IN (2) PARTITION BY RANGE (id);
    CREATE TABLE south_old PARTITION OF south DEFAULT;
    CREATE INDEX north_id ON north (id);
    CREATE TABLE other (id int, region int);
    CREATE VIEW recent AS SELECT * FROM orders;
    CREATE VIEW summary AS SELECT count(*) FROM recent;
"""


def forbid(cluster, **conditions):
    govern(cluster, {"budget": "b", **conditions}, max_concurrency=0)


def matches(connection, query="SELECT 1"):
    return attempt(connection, query) is not None


@pytest.fixture
def shop(cluster, app):
    app.execute(SCHEMA)
    cluster.sql("CREATE SCHEMA sales AUTHORIZATION app")
    app.execute("CREATE TABLE sales.orders (id int)")
    return app


def test_member_of_follows_grants_and_renames(cluster, app):
    cluster.sql("CREATE ROLE staff; CREATE ROLE team NOINHERIT; GRANT team TO app")
    app.execute("SELECT 1")
    forbid(cluster, member_of="team")
    assert matches(app)
    forbid(cluster, member_of="staff")
    assert not matches(app)
    for change, expected in [
        ("GRANT staff TO team", True),
        ("ALTER ROLE staff RENAME TO crew", False),
        ("ALTER ROLE crew RENAME TO staff", True),
        ("REVOKE team FROM app", False),
    ]:
        cluster.sql(change)
        assert matches(app) == expected, change


def test_member_of_goes_by_the_login_and_spares_superusers(cluster, app):
    cluster.sql("CREATE ROLE staff; CREATE ROLE other; GRANT staff, other TO app")
    cluster.sql("CREATE ROLE root SUPERUSER LOGIN")
    root = cluster.connect("root")
    app.execute("SET ROLE other")
    forbid(cluster, member_of="staff", tags={"job": "b"})
    assert matches(app, "SELECT 1 /*job=b*/")
    assert not matches(root, "SELECT 1 /*job=b*/")
    cluster.sql("GRANT staff TO root")
    assert matches(root, "SELECT 1 /*job=b*/")
    forbid(cluster, member_of=["staff", "app"])
    assert matches(app)
    assert not matches(root)


def test_a_user_is_a_member_of_itself_and_an_owner_of_pg_database_owner(cluster, app):
    forbid(cluster, member_of="app")
    assert matches(app)
    cluster.sql("CREATE DATABASE shop")
    forbid(cluster, member_of="pg_database_owner")
    connection = cluster.connect(dbname="shop")
    assert not matches(connection)
    cluster.sql("ALTER DATABASE shop OWNER TO app")
    assert matches(connection)


def test_every_kind_of_statement_on_a_table(cluster, shop):
    shop.execute("PREPARE p AS SELECT * FROM orders; PREPARE q AS SELECT * FROM other")
    forbid(cluster, table="public.orders")
    on_orders = [
        "SELECT * FROM orders WHERE false",
        "SELECT * FROM other WHERE id IN (SELECT id FROM orders)",
        "SELECT * FROM summary",
        "SELECT * FROM south_old",
        "INSERT INTO north VALUES (1, 1)",
        "UPDATE recent SET id = 1",
        "WITH gone AS (DELETE FROM orders RETURNING *) SELECT 1",
        "EXECUTE p",
        "EXPLAIN ANALYZE EXECUTE p",
        "DECLARE c CURSOR WITH HOLD FOR TABLE orders",
        "CREATE TABLE copied AS TABLE orders",
        "COPY north TO STDOUT",
        "COPY orders FROM STDIN",
        "COPY (TABLE recent) TO STDOUT",
        "VACUUM other, public.orders",
        "ANALYZE north",
        "CREATE INDEX ON orders (id)",
        "REINDEX INDEX north_id",
        "CLUSTER north USING north_id",
        "ALTER TABLE orders ADD note text",
        "ALTER TABLE orders RENAME id TO number",
        "TRUNCATE other, south",
        "DROP INDEX public.north_id",
        "DROP TABLE IF EXISTS missing, north",
    ]
    elsewhere = [
        "SELECT 'orders'::regclass",
        "SELECT * FROM sales.orders",
        "WITH orders AS (SELECT 1) TABLE orders",
        "EXECUTE q",
        "VACUUM other",
        "DROP TABLE IF EXISTS missing.orders",
        "DROP FUNCTION IF EXISTS orders",
    ]
    assert [sql for sql in on_orders if not matches(shop, sql)] == []
    assert [sql for sql in elsewhere if matches(shop, sql)] == []
    assert not matches(cluster.connect_superuser(), "TABLE orders")
    explain = "SELECT budget FROM traffic_control.explain(%s) WHERE budget IS NOT NULL"
    for sql, rows in [
        ("TABLE summary", 1),
        ("VACUUM north", 1),
        ("EXECUTE p", 1),
        ("TABLE other", 0),
    ]:
        assert len(shop.execute(explain, [sql]).fetchall()) == rows, sql


def test_the_errors_of_a_statement_stay_its_own(cluster, shop):
    cluster.sql("CREATE SCHEMA secret; CREATE TABLE secret.t ()")

    def errors():
        for sql in ["TRUNCATE secret.t", "TRUNCATE a.b.c", "DROP TABLE a.b.c.d", "ANALYZE none"]:
            with pytest.raises(psycopg.Error) as caught:
                shop.execute(sql)
            error = caught.value.diag
            yield error.sqlstate, error.message_primary, error.source_function

    on_stock = list(errors())
    forbid(cluster, table="orders")
    assert list(errors()) == on_stock


def test_a_view_and_a_partition_can_be_named(cluster, shop):
    forbid(cluster, table=["recent", "north"])
    assert matches(shop, "SELECT * FROM summary")
    regions = [matches(shop, f"SELECT * FROM orders WHERE region = {it}") for it in (2, 1, 2)]
    assert regions == [False, True, False]


@pytest.mark.parametrize("query_ids", ["auto", "off"])
def test_table_follows_the_catalog_and_the_search_path(cluster, shop, query_ids):
    cluster.configure({"compute_query_id": query_ids})
    forbid(cluster, table={"prefix": "sales.ord"})
    for change, expected in [
        ("SELECT 1", False),
        ("ALTER TABLE other SET SCHEMA sales; CREATE VIEW other AS TABLE sales.other", False),
        ("ALTER TABLE sales.other RENAME TO ordered", True),
        ("ALTER SCHEMA sales RENAME TO sold", False),
        ("ALTER SCHEMA sold RENAME TO sales", True),
        ("ALTER TABLE sales.ordered RENAME TO other", False),
        ("CREATE TABLE sales.ord (id int, region int) PARTITION BY LIST (id)", False),
        ("ALTER TABLE sales.ord ATTACH PARTITION sales.other DEFAULT", True),
        ("ALTER TABLE sales.ord DETACH PARTITION sales.other", False),
    ]:
        cluster.sql(f"{change}; GRANT SELECT ON other TO app")
        assert matches(shop, "SELECT * FROM other") == expected, change
    assert not matches(shop, "ANALYZE orders")
    shop.execute("SET search_path = sales")
    assert matches(shop, "ANALYZE orders")


def test_the_pieces_of_a_cursor_keep_its_tables(cluster, shop):
    shop.execute("INSERT INTO orders SELECT generate_series(1, 3), 1")
    cluster.set_policy([budget(max_concurrency=5)], [{"budget": "b", "table": "orders"}])
    running = "(SELECT running FROM traffic_control.budgets)"
    cluster.sql(f"CREATE FUNCTION running() RETURNS int SECURITY DEFINER RETURN {running}")
    shop.execute("BEGIN; DECLARE c CURSOR FOR SELECT running() FROM orders")
    assert shop.execute("SELECT running()").fetchone() == (0,)
    assert shop.execute("FETCH c").fetchone() == (1,)
    assert cluster.view("rules")[0]["matched"] == 1
