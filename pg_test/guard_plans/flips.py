"""Ways for a quick query to get a far worse plan, as data for the tests and the gauntlet.

    flip.create(cluster, rows=400_000)
    connection.execute(flip.query, {"n": choice(flip.values(rows))}, prepare=flip.is_prepared)
    flip.cause(cluster, rows)

Each flip has a schema of its own name, so any number of them fit in one database.
"""

from dataclasses import dataclass, field

from pg_test.harness import USER, Cluster

#: Four orders for each account, spread over the table, and two items for each order.
_ORDERS = """
    CREATE TABLE {s}.orders (id int PRIMARY KEY, account int, coupon int, note text);
    INSERT INTO {s}.orders
        SELECT n, n % ({rows} / 4), n * 7 % ({rows} / 4), md5(n::text)
        FROM generate_series(1, {rows}) n;
    CREATE INDEX ON {s}.orders (account);
"""
_ITEMS = """
    CREATE TABLE {s}.items (id int PRIMARY KEY, order_id int, product int, quantity int);
    INSERT INTO {s}.items SELECT n, n / 2, n % 5000, 1 FROM generate_series(1, 2 * {rows}) n;
    CREATE INDEX ON {s}.items (order_id);
"""
_PRODUCTS = """
    CREATE TABLE {s}.products (id int PRIMARY KEY, name text);
    INSERT INTO {s}.products SELECT n, md5(n::text) FROM generate_series(0, 4999) n;
"""
_COUPONS = "CREATE INDEX ON {s}.orders (coupon);"
_PARTITIONS = """
    CREATE TABLE {s}.orders (id int PRIMARY KEY, account int, note text) PARTITION BY RANGE (id);
    CREATE TABLE {s}.orders_0 PARTITION OF {s}.orders FOR VALUES FROM (0) TO ({rows});
    CREATE TABLE {s}.orders_1 PARTITION OF {s}.orders FOR VALUES FROM ({rows}) TO (2 * {rows});
    CREATE TABLE {s}.orders_2 PARTITION OF {s}.orders FOR VALUES FROM (2 * {rows}) TO (MAXVALUE);
    INSERT INTO {s}.orders
        SELECT n, n % ({rows} / 4), md5(n::text) FROM generate_series(0, 2 * {rows} - 1) n;
    CREATE INDEX ON {s}.orders (account);
"""
#: Two tables that match on a column without an index, with 400 rows in each batch.
_LEDGERS = """
    CREATE TABLE {s}.sent AS
        SELECT n AS reference, n / 400 AS batch FROM generate_series(0, {rows}) n;
    CREATE TABLE {s}.paid AS TABLE {s}.sent;
    CREATE INDEX ON {s}.sent (batch);
    CREATE INDEX ON {s}.paid (batch);
"""
#: Twenty shops, each with five open tickets.
_TICKETS = """
    CREATE TABLE {s}.tickets (id serial PRIMARY KEY, shop int, status text, note text);
    INSERT INTO {s}.tickets (shop, status, note)
        SELECT n % 20, CASE WHEN n > {rows} - 100 THEN 'open' ELSE 'closed' END, md5(n::text)
        FROM generate_series(1, {rows}) n;
    CREATE INDEX ON {s}.tickets (shop, status);
"""
_IMPORT = """
    INSERT INTO {s}.tickets (shop, status, note)
        SELECT 99, 'open', md5(n::text) FROM generate_series(1, {rows} / 2) n
"""
_PAGE = "SELECT note FROM {s}.orders WHERE account = %(n)s ORDER BY id LIMIT 20"


def _distinct(count: int, table: str = "orders", column: str = "account") -> str:
    """ANALYZE is wrong about the number of distinct values, as it often is on a large table."""
    name = "{s}." + table
    return f"ALTER TABLE {name} ALTER {column} SET (n_distinct = {count}); ANALYZE {name};"


@dataclass(frozen=True)
class Flip:
    """The SQL has `{s}` for the schema and `{rows}` for the size of the main table."""

    name: str
    schema: str
    #: Its one parameter is `%(n)s`.
    template: str
    change: str
    #: The parameter is below this; None is the number of accounts.
    value_count: int | None = None
    is_prepared: bool = False
    #: `change` only changes data, and the plan flips when autovacuum has analyzed this table.
    auto_analyzed: str | None = None
    #: The query is slow from its first call, so there is no earlier plan.
    has_no_statistics: bool = False
    #: What the server needs, beyond Postgres's defaults.
    settings: dict[str, object] = field(default_factory=dict)

    @property
    def query(self) -> str:
        return self.template.format(s=self.name)

    def values(self, rows: int) -> range:
        return range(self.value_count or rows // 4)

    def create(self, cluster: Cluster, rows: int) -> None:
        cluster.sql(f"CREATE SCHEMA {self.name} AUTHORIZATION {USER}")
        cluster.sql(self.schema.format(s=self.name, rows=rows))
        cluster.sql(f"GRANT ALL ON ALL TABLES IN SCHEMA {self.name} TO {USER}")
        tables = "SELECT oid::regclass::text FROM pg_class WHERE relnamespace = %s::regnamespace"
        for row in cluster.sql(f"{tables} AND relkind = 'r'", [self.name]):
            if self.has_no_statistics:
                cluster.sql(f"ALTER TABLE {row['oid']} SET (autovacuum_enabled = off)")
            else:
                # Otherwise the rows above would count as changes since this ANALYZE.
                cluster.sql("SELECT pg_stat_force_next_flush()")
                cluster.sql(f"VACUUM ANALYZE {row['oid']}")

    def cause(self, cluster: Cluster, rows: int) -> None:
        if self.change:
            cluster.sql(self.change.format(s=self.name, rows=rows))
            cluster.sql("SELECT pg_stat_force_next_flush()")

    def has_happened(self, cluster: Cluster) -> bool:
        """After `cause`: whether the planner has the statistics that mislead it."""
        analyzed = "SELECT pg_stat_get_autoanalyze_count(%s::regclass) > 0"
        table = f"{self.name}.{self.auto_analyzed}"
        return self.auto_analyzed is None or bool(cluster.scalar(analyzed, [table]))


_BY_AUTOVACUUM: dict[str, object] = {"autovacuum": True, "autovacuum_naptime": 1}

FLIPS = (
    Flip("wrong_index", _ORDERS, _PAGE, _distinct(3)),
    Flip("prepared", _ORDERS, _PAGE, _distinct(3), is_prepared=True),
    Flip(
        "three_tables",
        _ORDERS + _ITEMS + _PRODUCTS,
        "SELECT count(*), max(name) FROM {s}.orders o JOIN {s}.items i ON i.order_id = o.id"
        " JOIN {s}.products p ON p.id = i.product WHERE account = %(n)s",
        _distinct(3),
    ),
    Flip(
        "outer_join",
        _ORDERS + _ITEMS,
        "SELECT count(note), sum(quantity) FROM {s}.orders o"
        " LEFT JOIN {s}.items i ON i.order_id = o.id WHERE account = %(n)s",
        _distinct(3),
    ),
    Flip(
        "semi_join",
        _ORDERS + _ITEMS,
        "SELECT max(note) FROM {s}.orders o WHERE account = %(n)s"
        " AND EXISTS (SELECT FROM {s}.items WHERE order_id = o.id AND quantity > 0)",
        _distinct(3),
    ),
    Flip(
        "update_from",
        _ORDERS + _ITEMS,
        "UPDATE {s}.items i SET quantity = 1 FROM {s}.orders o"
        " WHERE i.order_id = o.id AND account = %(n)s",
        _distinct(3),
    ),
    Flip(
        "nested_loop",
        _LEDGERS,
        "SELECT count(*) FROM {s}.sent JOIN {s}.paid USING (reference)"
        " WHERE sent.batch = %(n)s AND paid.batch = %(n)s",
        "ALTER TABLE {s}.sent ALTER batch SET STATISTICS 1;"
        + "ALTER TABLE {s}.paid ALTER batch SET STATISTICS 1;"
        + _distinct(-1, "sent", "batch")
        + _distinct(-1, "paid", "batch"),
        value_count=50,
    ),
    Flip(
        "lookup",
        _ORDERS,
        "SELECT max(note) FROM generate_series(%(n)s, %(n)s) a JOIN {s}.orders ON account = a",
        _distinct(1),
    ),
    Flip(
        "bitmap_or",
        _ORDERS + _COUPONS,
        "SELECT max(note) FROM {s}.orders WHERE account = %(n)s OR coupon = %(n)s",
        _distinct(1),
    ),
    Flip(
        "minimum",
        _ORDERS,
        "SELECT min(id) FROM {s}.orders WHERE account = %(n)s + 1000",
        _distinct(3),
    ),
    Flip(
        "partitions",
        _PARTITIONS,
        _PAGE,
        _distinct(3, "orders_0") + _distinct(3, "orders_1"),
    ),
    Flip(
        "one_alias_twice",
        _ORDERS,
        f"({_PAGE}) UNION ALL (SELECT note FROM {{s}}.orders ORDER BY id LIMIT 1)",
        _distinct(3),
    ),
    Flip(
        "subquery",
        _ORDERS + _ITEMS,
        "SELECT sum(quantity) FROM {s}.items JOIN"
        " (SELECT id FROM {s}.orders WHERE account = %(n)s ORDER BY id LIMIT 20) page"
        " ON page.id = order_id",
        _distinct(3),
    ),
    Flip(
        "subplan",
        _ORDERS,
        "SELECT (SELECT note FROM {s}.orders WHERE account = a ORDER BY id OFFSET 3 LIMIT 1)"
        " FROM generate_series(%(n)s::int, %(n)s::int + 2) a",
        _distinct(3),
    ),
    Flip(
        "cte",
        _ORDERS + _ITEMS,
        "WITH own AS MATERIALIZED (SELECT id FROM {s}.orders WHERE account = %(n)s)"
        " SELECT sum(quantity) FROM own JOIN {s}.items ON order_id = own.id",
        _distinct(3),
    ),
    Flip(
        "barrier_view",
        _ORDERS
        + "CREATE VIEW {s}.shown WITH (security_barrier) AS"
        + " SELECT * FROM {s}.orders WHERE note > '4' ORDER BY id;",
        "SELECT max(note) FROM {s}.shown WHERE account = %(n)s::int",
        _distinct(1),
    ),
    Flip(
        "row_security",
        _ORDERS
        + "ALTER TABLE {s}.orders ENABLE ROW LEVEL SECURITY;"
        + "CREATE POLICY even ON {s}.orders USING (note > '4');",
        _PAGE,
        _distinct(3),
    ),
    Flip(
        "in_a_function",
        _ORDERS
        + "CREATE FUNCTION {s}.page(wanted int) RETURNS text[] LANGUAGE plpgsql AS $$ BEGIN"
        + " RETURN ARRAY(SELECT note FROM {s}.orders WHERE account = wanted ORDER BY id LIMIT 20);"
        + " END $$;",
        "SELECT {s}.page(%(n)s)::text",
        _distinct(3),
    ),
    Flip(
        "parallel",
        _ORDERS + "ALTER TABLE {s}.orders SET (parallel_workers = 2);",
        "SELECT max(note) FROM {s}.orders"
        " WHERE account = %(n)s AND md5(md5(md5(md5(md5(md5(md5(md5(note)))))))) <> to_hex(id)"
        " AND md5(md5(md5(md5(md5(md5(md5(md5(note)))))))) <> to_hex(coupon)",
        _distinct(1),
    ),
    Flip(
        "jit",
        _ORDERS
        + "CREATE FUNCTION {s}.ids(first int) RETURNS SETOF int LANGUAGE plpgsql ROWS 2"
        + " AS $$ BEGIN RETURN NEXT first; RETURN NEXT first + 1; END $$;",
        "SELECT (SELECT note FROM {s}.orders WHERE id = wanted) FROM {s}.ids(%(n)s) wanted",
        "ALTER FUNCTION {s}.ids ROWS 20000",
        settings={"jit": True},
    ),
    Flip(
        "import_page",
        _TICKETS,
        "SELECT note FROM {s}.tickets WHERE shop = %(n)s AND status = 'open' ORDER BY id LIMIT 10",
        _IMPORT,
        value_count=20,
        auto_analyzed="tickets",
        settings=_BY_AUTOVACUUM,
    ),
    Flip(
        "import_join",
        _TICKETS + _ITEMS,
        "SELECT sum(quantity) FROM {s}.tickets t JOIN {s}.items ON order_id = t.id"
        " WHERE shop = %(n)s AND status = 'open'",
        _IMPORT.replace("/ 2", "* 1"),
        value_count=20,
        is_prepared=True,
        auto_analyzed="tickets",
        settings=_BY_AUTOVACUUM,
    ),
)

#: What a restore or pg_upgrade leaves, before autovacuum has come to the table.
RESTORE = Flip("restore", _ORDERS, _PAGE, "", has_no_statistics=True)

BY_NAME = {flip.name: flip for flip in (*FLIPS, RESTORE)}
