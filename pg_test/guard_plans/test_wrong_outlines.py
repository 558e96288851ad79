"""However wrong an outline is, a query gives the same rows and no error."""

from collections import Counter
from random import Random

from pg_test.harness import rows

SCHEMA = """
    CREATE TABLE a AS
        SELECT n AS id, nullif(n % 7, 0) AS k, n % 3 AS v FROM generate_series(1, 30) n;
    CREATE TABLE b AS
        SELECT n AS id, nullif(n % 9, 1) AS k, n % 4 AS v FROM generate_series(5, 24) n;
    CREATE TABLE p (id int, k int, v int) PARTITION BY LIST (k);
    CREATE TABLE p_low PARTITION OF p FOR VALUES IN (1, 2, 3);
    CREATE TABLE p_rest PARTITION OF p DEFAULT;
    INSERT INTO p TABLE a;
    CREATE UNIQUE INDEX ON a (id); CREATE INDEX ON a (k); CREATE INDEX ON a (v) WHERE k > 3;
    CREATE UNIQUE INDEX ON b (id); CREATE INDEX ON b USING hash (k); CREATE INDEX ON b (v, k);
    CREATE INDEX ON p (id); CREATE INDEX ON p (k);
    ANALYZE;
"""
ITEMS = (
    *("a", "b", "p") * 2,
    "(SELECT * FROM a ORDER BY id LIMIT 9)",
    "(TABLE a UNION ALL TABLE b)",
    "(SELECT min(id) AS id, k, 1 AS v FROM p GROUP BY k)",
    "(SELECT a.id, b.k, coalesce(b.v, 2) AS v FROM a LEFT JOIN b USING (id))",
    "(SELECT * FROM b WHERE false)",
)
JOINS = ("JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN")
CONDITIONS = (
    "true",
    "{t}.k = 2 OR {t}.id = 11",
    "{t}.k > 3 AND {t}.v = 1",
    "EXISTS (SELECT FROM b WHERE b.id = {t}.id)",
    "NOT EXISTS (SELECT FROM p WHERE p.k = {t}.k AND p.v = 0)",
    "{t}.k IN (SELECT v FROM a JOIN b USING (v))",
    "{t}.id > (SELECT min(id) FROM a WHERE a.k = {t}.k)",
    "current_setting('port') <> ''",
)


def random_query(random):
    query, count = f"SELECT * FROM {random.choice(ITEMS)} t0", random.randint(1, 3)
    for n in range(1, count + 1):
        other = f"t{random.randrange(n)}.{random.choice(['id', 'k'])}"
        if random.random() < 0.2:
            lateral = f"SELECT *, {other} AS own FROM b WHERE id = {other}"
            query += f" LEFT JOIN LATERAL ({lateral}) t{n} ON true"
        else:
            join, item, column = map(random.choice, (JOINS, ITEMS, ("id", "k")))
            query += f" {join} {item} t{n} ON t{n}.{column} = {other}"
    return f"{query} WHERE {random.choice(CONDITIONS).format(t=f't{random.randint(0, count)}')}"


def test_random_joins_give_the_same_rows(cluster):
    cluster.sql(SCHEMA)
    stock = cluster.connect_superuser()
    forced = cluster.connect_superuser(options="-c traffic_control.test_outlines=run_wrong")
    random = Random(23)
    for _ in range(600):
        query = random_query(random)
        # The wrong outline follows from the plan's cost.
        forced.execute(f"SET random_page_cost = {random.uniform(0.1, 4)}")
        assert Counter(forced.execute(query)) == Counter(stock.execute(query)), query
    [counts] = cluster.view("plan_counts")
    assert min(counts["replaced"], counts["misfits"]) > 10, counts
    assert cluster.status()["faults"] == 0


def test_an_internal_error_of_the_planner_leaves_its_own_plan(cluster):
    """The function stands for any such error: only the second planning sends no notices."""
    cluster.sql(
        """CREATE TABLE t AS SELECT 1 AS n;
        CREATE FUNCTION one() RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$ BEGIN
            IF current_setting('client_min_messages') = 'error' THEN RAISE internal_error; END IF;
            RETURN 1;
        END $$"""
    )
    connection = cluster.connect_superuser(options="-c traffic_control.test_outlines=same")
    with connection.transaction():
        assert rows(connection, "UPDATE t SET n = 2 WHERE n = one() RETURNING n") == [{"n": 2}]
    assert cluster.view("plan_counts")[0]["misfits"] == 1
    assert cluster.scalar("SELECT n FROM t") == 2
