"""Which kinds of statement are governed, and that each is admitted exactly once."""

import psycopg
import pytest

from pg_test.harness import hold_slot, scalar, wait_until
from pg_test.one_budget import EVERYTHING, TAG, assert_refused, counters, govern

SCHEMA = """
CREATE TABLE t (a int PRIMARY KEY);
INSERT INTO t SELECT generate_series(1, 100);
CREATE TABLE audit (a int);
CREATE MATERIALIZED VIEW m AS SELECT * FROM t;

CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS $$ BEGIN RETURN (SELECT count(*) FROM public.t); END $$;
CREATE FUNCTION stable() RETURNS int STABLE LANGUAGE plpgsql
    AS $$ BEGIN RETURN (SELECT count(*) FROM t); END $$;
CREATE FUNCTION in_sql() RETURNS SETOF int LANGUAGE sql
    AS $$ INSERT INTO audit VALUES (1); SELECT a FROM t $$;
CREATE FUNCTION loops() RETURNS void LANGUAGE plpgsql AS $$ DECLARE r record;
    BEGIN FOR r IN SELECT * FROM t LOOP INSERT INTO audit VALUES (r.a); END LOOP; END $$;
CREATE FUNCTION opens() RETURNS refcursor LANGUAGE plpgsql AS $$ DECLARE c refcursor := 'c';
    BEGIN OPEN c FOR SELECT * FROM t; RETURN c; END $$;
CREATE FUNCTION catches() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    BEGIN PERFORM a / 0 FROM t; EXCEPTION WHEN division_by_zero THEN END; PERFORM FROM t; END $$;
CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$ DECLARE r record; BEGIN
    FOR r IN SELECT * FROM t LIMIT 3 LOOP INSERT INTO audit VALUES (1); COMMIT; END LOOP;
    INSERT INTO deferred VALUES (1); COMMIT; INSERT INTO audit VALUES (2); ROLLBACK;
    PERFORM FROM t; END $$;
CREATE DOMAIN checked AS int CHECK (VALUE < stable());

CREATE FUNCTION log_row() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN INSERT INTO audit VALUES (NEW.a); RETURN NEW; END $$;
CREATE TABLE triggered (a int REFERENCES t);
CREATE TRIGGER early BEFORE INSERT ON triggered FOR EACH ROW EXECUTE FUNCTION log_row();
CREATE TRIGGER late AFTER INSERT ON triggered FOR EACH ROW EXECUTE FUNCTION log_row();
CREATE TABLE deferred (a int REFERENCES t INITIALLY DEFERRED);
CREATE CONSTRAINT TRIGGER last AFTER INSERT ON deferred INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION log_row();
CREATE TABLE ruled (a int);
CREATE RULE copies AS ON INSERT TO ruled
    DO ALSO (INSERT INTO audit VALUES (NEW.a); INSERT INTO audit VALUES (-NEW.a); NOTIFY ruled);
CREATE RULE marks AS ON DELETE TO ruled DO ALSO INSERT INTO audit VALUES (OLD.a);

PREPARE reads(int) AS SELECT * FROM t WHERE a = $1;
PREPARE rewritten AS INSERT INTO ruled VALUES (1);
"""

WORK = [
    "SELECT * FROM t",
    "VALUES (1)",
    "INSERT INTO audit VALUES (1) RETURNING a",
    "UPDATE t SET a = a",
    "DELETE FROM audit",
    "MERGE INTO audit USING t ON false WHEN NOT MATCHED THEN INSERT VALUES (t.a)",
    "WITH moved AS (INSERT INTO triggered VALUES (1) RETURNING a) SELECT 1",
    "EXECUTE reads(1)",
    "EXECUTE reads(stable())",
    "EXECUTE rewritten",
    "COPY t TO STDOUT",
    "COPY (SELECT folded()) TO STDOUT",
    "CREATE TABLE made AS SELECT folded()",
    "CREATE TABLE made AS EXECUTE reads(1)",
    "SELECT * INTO made FROM t",
    "CREATE MATERIALIZED VIEW made AS SELECT * FROM t",
    "REFRESH MATERIALIZED VIEW m",
    "EXPLAIN ANALYZE SELECT folded()",
    "EXPLAIN (ANALYZE 1, COSTS off) EXECUTE reads(1)",
    "EXPLAIN ANALYZE INSERT INTO ruled VALUES (1)",
    "EXPLAIN ANALYZE CREATE TABLE made AS SELECT 1",
    "DECLARE held CURSOR WITH HOLD FOR SELECT stable() FROM t",
    "CALL commits()",
    "DO $$ BEGIN PERFORM FROM t; COMMIT; CREATE TABLE made (); END $$",
    "VACUUM t",
    "VACUUM (FULL, ANALYZE) t",
    "ANALYZE t",
    "CREATE TABLE made (id serial PRIMARY KEY, a int REFERENCES t)",
    "CREATE INDEX ON audit ((a + folded()))",
    "CREATE INDEX CONCURRENTLY ON t (a)",
    "ALTER TABLE audit ADD FOREIGN KEY (a) REFERENCES t",
    "TRUNCATE audit",
    "DROP TABLE ruled",
    "SELECT folded()",
    "SELECT * FROM t WHERE a = stable()",
    "SELECT in_sql()",
    "SELECT loops()",
    "SELECT opens()",
    "SELECT catches()",
    "SELECT 1::checked",
    "INSERT INTO triggered VALUES (1), (2)",
    "INSERT INTO deferred VALUES (1), (2)",
    "INSERT INTO ruled VALUES (1)",
    "DELETE FROM ruled",
    "SELECT traffic_control.check('b'), count(*) FROM t",
    "SELECT traffic_control.check('b', stable()::text)",
    "SELECT traffic_control.check('b', random()::text)",
    "SELECT traffic_control.check('b') FROM generate_series(1, 3) LIMIT 2",
]

NEVER_REFUSED = [
    "BEGIN; SAVEPOINT s; RELEASE s; SAVEPOINT s; ROLLBACK TO s; COMMIT AND CHAIN; ROLLBACK",
    "BEGIN; SET TRANSACTION READ ONLY; SET CONSTRAINTS ALL IMMEDIATE; END",
    "SET work_mem = '8MB'; SHOW work_mem; SHOW ALL; RESET work_mem",
    "DISCARD ALL",
    "PREPARE another AS SELECT folded(); DEALLOCATE another",
    "CLOSE ALL",
    "LISTEN channel; UNLISTEN channel",
    "EXPLAIN SELECT folded()",
    "EXPLAIN (ANALYZE off) SELECT * FROM t",
    "EXPLAIN EXECUTE reads(stable())",
    "SELECT traffic_control.check('b')",
    "SELECT * FROM traffic_control.check('b')",
    "SELECT ok FROM traffic_control.check('b', 'key')",
    "SELECT traffic_control.wait('b', '1 ms')",
    "SELECT ok FROM traffic_control.check('b') LIMIT 1",
]


@pytest.fixture
def app(app):
    app.execute(SCHEMA)
    return app


def run(connection, query, **options):
    if query.startswith("COPY"):
        with connection.cursor().copy(query) as copy:
            list(copy)
    else:
        connection.execute(query, **options)


@pytest.mark.parametrize("query", WORK)
def test_work_is_refused_or_admitted_once_by_either_protocol(cluster, app, query):
    for admitted, prepare in enumerate([False, True], start=1):
        govern(cluster, EVERYTHING, max_concurrency=0)
        with pytest.raises(psycopg.errors.InsufficientResources):
            run(app, query, prepare=prepare)
        govern(cluster, EVERYTHING, max_concurrency=1)
        run(app, query, prepare=prepare)
        assert counters(cluster, "admitted", "refused", "running") == (admitted, admitted, 0)
        app.execute("CLOSE ALL")
        undo(cluster, query)


def undo(cluster, query):
    """Let the statement run a second time."""
    kind = "MATERIALIZED VIEW" if "VIEW made" in query else "TABLE"
    cluster.sql(f"DROP {kind} IF EXISTS made; CREATE TABLE IF NOT EXISTS ruled ()")
    cluster.sql("ALTER TABLE ruled OWNER TO app")


@pytest.mark.parametrize("query", NEVER_REFUSED)
def test_never_refused(cluster, app, query):
    govern(cluster, EVERYTHING, max_concurrency=0)
    app.execute(query)
    assert counters(cluster, "admitted", "refused") == (0, 0)


def test_check_and_wait_on_parameters_are_never_refused(cluster, app):
    govern(cluster, EVERYTHING, max_concurrency=0)
    for _ in range(8):
        assert not app.execute(
            "SELECT ok FROM traffic_control.check(%s)", ["b"], prepare=True
        ).fetchone()[0]
    assert not scalar(app, "SELECT traffic_control.wait(%s, %s)", ["b", "1 ms"])
    app.execute("SET plan_cache_mode = force_generic_plan")
    app.execute("SELECT ok FROM traffic_control.check('b') LIMIT %s", [1], prepare=True)
    for timeout in [
        "make_interval(secs => %s)",
        "%s * interval '1 s'",
        "coalesce(least(nullif(%s, 0), 1), 1) * interval '1 s'",
        "CASE WHEN (%s > 0) IS NOT NULL THEN interval '1 ms' END",
    ]:
        app.execute(f"SELECT traffic_control.wait(%s, {timeout})", ["b", 0.001], prepare=True)
    with pytest.raises(psycopg.errors.InsufficientResources):
        app.execute("SELECT traffic_control.wait(coalesce(pg_sleep(0)::text, 'b'), '1 ms')")


def test_alter_system_is_never_refused(cluster):
    govern(cluster, {"budget": "b", "username": "postgres"}, max_concurrency=0)
    superuser = cluster.connect_superuser()
    assert_refused(superuser, "max_concurrency")
    superuser.execute("ALTER SYSTEM SET traffic_control.enabled = off")


@pytest.mark.parametrize(
    "ending",
    [
        ["COMMIT"],
        ["SET CONSTRAINTS ALL IMMEDIATE", "COMMIT"],
        ["PREPARE TRANSACTION 'x'", "COMMIT PREPARED 'x'"],
    ],
)
def test_what_a_commit_sets_off_is_never_refused(cluster, app, ending):
    app.execute("BEGIN; INSERT INTO deferred VALUES (1)")
    govern(cluster, EVERYTHING, max_concurrency=0)
    for statement in ending:
        app.execute(statement)
    assert cluster.scalar("SELECT count(*) FROM audit") == 1
    assert counters(cluster, "admitted", "refused") == (0, 0)


def test_copy_from_with_triggers_is_one_statement(cluster, app):
    govern(cluster, max_concurrency=1)
    with app.cursor().copy(f"COPY triggered FROM STDIN {TAG}") as copy:
        copy.write("1\n2\n")
        assert counters(cluster, "running") == (1,)
    assert counters(cluster, "admitted", "running") == (1, 0)


def test_a_parameter_whose_domain_runs_a_query_adds_no_statement(cluster, app):
    govern(cluster, EVERYTHING, max_concurrency=1)
    app.execute("SELECT %s::checked", ["1"])
    assert counters(cluster, "admitted") == (1,)


def test_tags_inside_a_function_do_not_count(cluster, app):
    govern(cluster, max_concurrency=0)
    app.execute(f"DO $$ BEGIN PERFORM FROM t {TAG}; END $$")
    assert counters(cluster, "refused") == (0,)


def test_a_call_keeps_its_slot_across_its_commits(cluster, app):
    govern(cluster, max_concurrency=1)
    with hold_slot(cluster, TAG, template="DO $$ BEGIN COMMIT; ROLLBACK; PERFORM {block}; END $$"):
        assert_refused(app, "max_concurrency")


def test_a_parallel_query_is_one_statement(cluster, app):
    force = "force_parallel_mode" if cluster.major < 16 else "debug_parallel_query"
    app.execute(f"ALTER FUNCTION stable() PARALLEL SAFE; SET {force} = on")
    govern(cluster, EVERYTHING, max_concurrency=1)
    [plan] = scalar(app, "EXPLAIN (ANALYZE, FORMAT JSON) SELECT stable() FROM t")
    assert plan["Plan"]["Workers Launched"] == 1
    assert counters(cluster, "admitted", "refused") == (1, 0)


def test_background_processes_are_not_governed(make_cluster):
    cluster = make_cluster({"autovacuum_naptime": "1s"})
    cluster.sql("ALTER ROLE app REPLICATION")
    govern(cluster, EVERYTHING, max_concurrency=0)
    cluster.sql("CREATE TABLE t AS SELECT generate_series(1, 1000)")
    cluster.run("pg_basebackup", "-D", "backup", "--checkpoint=fast", "--no-sync")
    wait_until(lambda: cluster.scalar("SELECT reltuples = 1000 FROM pg_class WHERE relname = 't'"))
    assert counters(cluster, "refused") == (0,)
