"""The locks that are taken ahead are those that Postgres takes, for those whom it lets."""

import psycopg
import pytest

from pg_test.guard_locks.scenes import awaited, hold, protect, queue_up
from pg_test.harness import Background, wait_until
from pg_test.harness.client import fields
from pg_test.one_budget import budget

SCHEMA = """
CREATE SCHEMA other;
CREATE TABLE users (id int PRIMARY KEY, n int);
CREATE TABLE t (id int PRIMARY KEY, n int CONSTRAINT positive CHECK (n > 0), m int,
    user_id int CONSTRAINT to_users REFERENCES users);
CREATE INDEX t_n ON t (n);
CREATE POLICY some_rows ON t USING (true);
CREATE FUNCTION noop() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
CREATE TRIGGER on_t BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION noop();
CREATE RULE told AS ON DELETE TO t DO ALSO NOTIFY gone;
CREATE TABLE lone (id int, n int);
CREATE TABLE seen (id int, n int);
CREATE VIEW v AS SELECT id FROM seen;
CREATE MATERIALIZED VIEW mv AS SELECT 1 AS id;
CREATE UNIQUE INDEX ON mv (id);
CREATE TABLE p (id int PRIMARY KEY, n int, m int NOT NULL,
    user_id int CONSTRAINT p_users REFERENCES users) PARTITION BY LIST (id);
CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2) PARTITION BY LIST (id);
CREATE TABLE p21 PARTITION OF p2 FOR VALUES IN (2);
CREATE TABLE rest PARTITION OF p DEFAULT;
CREATE INDEX p_n ON p (n);
CREATE TRIGGER on_p BEFORE INSERT ON p FOR EACH ROW EXECUTE FUNCTION noop();
CREATE TABLE loose (LIKE p);
CREATE TABLE keyed (LIKE p INCLUDING INDEXES, FOREIGN KEY (user_id) REFERENCES users);
CREATE TABLE q (id int PRIMARY KEY) PARTITION BY LIST (id);
CREATE TABLE q1 PARTITION OF q FOR VALUES IN (1);
CREATE TABLE loose_q (LIKE q INCLUDING INDEXES);
CREATE TABLE to_q (id int REFERENCES q);
CREATE SEQUENCE s;
CREATE TABLE base (id int, n int);
CREATE TABLE heir () INHERITS (base);
CREATE TABLE grandheir () INHERITS (heir);
"""
TRIGGER = "BEFORE UPDATE ON {} FOR EACH {} EXECUTE FUNCTION noop()"

#: Each with the last table that it locks, so that all the others have been taken by then.
STEP_ASIDE = {
    "ALTER TABLE t ADD COLUMN x int": "t",
    "ALTER TABLE IF EXISTS postgres.public.t ALTER n SET DEFAULT 1, ALTER m SET NOT NULL": "t",
    "ALTER TABLE t DISABLE TRIGGER on_t": "t",
    "ALTER TABLE lone ADD FOREIGN KEY (n) REFERENCES users NOT VALID": "users",
    "ALTER TABLE lone ADD COLUMN x int REFERENCES users": "users",
    "ALTER TABLE lone ADD FOREIGN KEY (n) REFERENCES p": "p21",
    "ALTER TABLE lone DROP CONSTRAINT IF EXISTS x, ADD FOREIGN KEY (n) REFERENCES users": "users",
    "ALTER TABLE t DROP CONSTRAINT to_users": "users",
    "ALTER TABLE t DROP COLUMN user_id": "users",
    "ALTER TABLE t ALTER user_id TYPE bigint": "users",
    "ALTER TABLE users ALTER id TYPE bigint": "t",
    "ALTER TABLE users DROP CONSTRAINT users_pkey CASCADE": "p21",
    "ALTER TABLE p ADD COLUMN x int": "p21",
    "ALTER TABLE p DROP COLUMN user_id": "users",
    "ALTER TABLE p DROP CONSTRAINT p_users": "users",
    "ALTER TABLE p ALTER n SET NOT NULL": "p21",
    "ALTER TABLE p ALTER m DROP NOT NULL": "p21",
    "ALTER TABLE p ALTER n SET DEFAULT 1": "p21",
    "ALTER TABLE p ALTER n TYPE bigint": "p21",
    "ALTER TABLE p ADD CHECK (n > 0)": "p21",
    "ALTER TABLE p ADD UNIQUE (id, n)": "p21",
    "ALTER TABLE p ADD FOREIGN KEY (n) REFERENCES users": "p21",
    "ALTER TABLE p ATTACH PARTITION loose FOR VALUES IN (3)": "loose",
    "ALTER TABLE p DETACH PARTITION p2": "p21",
    "ALTER TABLE p ATTACH PARTITION loose FOR VALUES IN (4)": "users",
    "ALTER TABLE p ATTACH PARTITION keyed FOR VALUES IN (4)": "users",
    "ALTER TABLE q ATTACH PARTITION loose_q FOR VALUES IN (2)": "to_q",
    "ALTER TABLE p DETACH PARTITION p1": "users",
    "ALTER TABLE q DETACH PARTITION q1": "to_q",
    "CREATE TABLE x PARTITION OF p FOR VALUES IN (4)": "users",
    "CREATE TABLE x PARTITION OF q FOR VALUES IN (2)": "to_q",
    "ALTER TABLE lone ADD COLUMN x int UNIQUE REFERENCES users": "users",
    "ALTER SEQUENCE s RESTART": "s",
    "ALTER SEQUENCE s RENAME TO x": "s",
    "DROP SEQUENCE s": "s",
    "ALTER TABLE p RENAME n TO x": "p21",
    "ALTER TABLE base ADD COLUMN x int": "heir",
    "ALTER TABLE t RENAME TO x": "t",
    "ALTER TABLE t RENAME CONSTRAINT positive TO x": "t",
    "ALTER TABLE t SET SCHEMA other": "t",
    "ALTER VIEW v ALTER id SET DEFAULT 1": "v",
    "ALTER TRIGGER on_t ON t RENAME TO x": "t",
    "ALTER POLICY some_rows ON t USING (false)": "t",
    "CREATE INDEX ON t (m)": "t",
    "CREATE INDEX ON p (m)": "p21",
    "CREATE TABLE x (n int REFERENCES users)": "users",
    "CREATE TABLE x PARTITION OF p FOR VALUES IN (3)": "rest",
    f"CREATE TRIGGER x {TRIGGER.format('p', 'ROW')}": "p21",
    "CREATE POLICY x ON t USING (true)": "t",
    "CREATE RULE x AS ON UPDATE TO t DO ALSO NOTIFY changed": "t",
    "CREATE OR REPLACE VIEW v AS SELECT id, n FROM seen": "v",
    "DROP TABLE t": "users",
    "DROP TABLE IF EXISTS missing, nowhere.missing, lone, loose": "loose",
    "DROP TABLE p": "p21",
    "DROP TABLE p1": "rest",
    "DROP TABLE seen CASCADE": "v",
    "DROP TABLE users CASCADE": "t",
    "DROP VIEW v": "v",
    "DROP INDEX t_n": "t",
    "DROP INDEX p_n": "p21",
    "DROP TRIGGER on_p ON p": "p21",
    "DROP POLICY some_rows ON t": "t",
    "DROP RULE told ON t": "t",
    "TRUNCATE lone, p": "p21",
    "TRUNCATE users CASCADE": "t",
    "LOCK lone, base IN SHARE MODE": "grandheir",
    "REFRESH MATERIALIZED VIEW mv": "mv",
    "REINDEX TABLE t": "t",
    "REINDEX INDEX t_n": "t",
    "CLUSTER t USING t_n": "t",
    "DO $$ BEGIN ALTER TABLE t ADD COLUMN x int; EXCEPTION WHEN OTHERS THEN NULL; END $$": "t",
}
#: These lock less than their relatives above.
LOCK_LESS = (
    "ALTER TABLE ONLY p ALTER n SET DEFAULT 1",
    "ALTER TABLE p ALTER m SET NOT NULL",
    "ALTER TABLE p ALTER n DROP NOT NULL",
    "ALTER TABLE p SET SCHEMA other",
    "ALTER TABLE p OWNER TO app",
    "ALTER TABLE base ADD CHECK (n > 0) NO INHERIT",
    "ALTER TABLE base ADD UNIQUE (n)",
    "ALTER TABLE t ADD COLUMN IF NOT EXISTS n int REFERENCES users",
    "ALTER TABLE t DROP CONSTRAINT IF EXISTS missing",
    "ALTER TABLE t DROP COLUMN m",
    "ALTER TABLE t SET (fillfactor = 50)",
    "ALTER TABLE IF EXISTS missing ADD COLUMN x int REFERENCES users",
    "ALTER INDEX t_n RENAME TO x",
    "CREATE INDEX ON ONLY p (m)",
    "CREATE INDEX ON base (n)",
    "CREATE TABLE IF NOT EXISTS lone (n int REFERENCES users)",
    "CREATE TABLE IF NOT EXISTS p1 PARTITION OF p FOR VALUES IN (1)",
    f"CREATE TRIGGER x {TRIGGER.format('p', 'STATEMENT')}",
    "CREATE OR REPLACE VIEW other.v AS SELECT 1",
    "DROP TRIGGER IF EXISTS missing ON t",
    "TRUNCATE ONLY base",
    "LOCK ONLY base",
)
USES = {"mv": "SELECT FROM mv", "s": "SELECT nextval('s')"}
OWN_LOCKS = """
SELECT relation::int, mode FROM pg_locks WHERE pid = pg_backend_pid() AND relation = ANY (%s)
"""


@pytest.fixture
def owner(cluster, app):
    cluster.sql("GRANT CREATE ON DATABASE postgres TO app")
    app.execute(SCHEMA)
    return app


def test_a_statement_ends_up_with_the_very_locks_of_stock(cluster, owner):
    tables = [row["oid"] for row in cluster.sql("SELECT oid FROM pg_class WHERE oid >= 16384")]

    def locks_of(statement):
        with owner.transaction(force_rollback=True):
            owner.execute(statement)
            return sorted(owner.execute(OWN_LOCKS, [tables]))

    stock = {statement: locks_of(statement) for statement in (*STEP_ASIDE, *LOCK_LESS)}
    protect(cluster)
    assert {statement: locks_of(statement) for statement in stock} == stock


def test_each_kind_of_statement_steps_aside(cluster, owner):
    rule = {"budget": "b", "application_name": "migration"}
    cluster.set_policy([budget(max_blocking="1ms")], [rule])
    migrator = cluster.connect(application_name="migration")
    holder, writer = cluster.connect_superuser(), cluster.connect_superuser()
    stalled = []
    for statement, table in STEP_ASIDE.items():
        use = USES.get(table, f"LOCK ONLY {table} IN ROW EXCLUSIVE MODE")
        holder.execute(f"BEGIN; {use}")
        migrator.execute("BEGIN")
        migration = queue_up(cluster, statement, migrator)
        try:
            writer.execute(f"SET LOCAL lock_timeout = '3s'; {use}")
        except psycopg.errors.LockNotAvailable:
            stalled.append(statement)
        migrator.cancel()
        assert migration.error().sqlstate == "57014", statement
        holder.execute("ROLLBACK")
        migrator.execute("ROLLBACK")
    assert stalled == []


def outcome(connection, statement):
    try:
        with connection.transaction(force_rollback=True):
            connection.execute(statement)
    except psycopg.Error as error:
        return fields(error.diag)
    return None


def test_one_who_lacks_the_privilege_gets_the_error_of_stock_and_waits_no_more(cluster, owner):
    """Postgres itself locks first for a few commands. Those run into `lock_timeout` both times."""
    cluster.sql("CREATE ROLE stranger LOGIN")
    stranger = cluster.connect("stranger", options="-c lock_timeout=5ms")
    holder = hold(cluster, "t", "ROW EXCLUSIVE")
    holder.execute("LOCK users, p, lone, loose, base, v IN ROW EXCLUSIVE MODE; SELECT FROM mv")
    stock = {statement: outcome(stranger, statement) for statement in STEP_ASIDE}
    assert sum(bool(error and error["sqlstate"] == "42501") for error in stock.values()) > 50
    protect(cluster)
    assert {statement: outcome(stranger, statement) for statement in STEP_ASIDE} == stock


def test_what_postgres_refuses_before_a_lock_does_not_wait_for_it(cluster, owner):
    cluster.sql("CREATE SCHEMA closed; CREATE TABLE closed.t (); ALTER TABLE closed.t OWNER TO app")
    owner.execute("SET lock_timeout = '3s'")
    holder = hold(cluster, "closed.t", "ROW EXCLUSIVE")
    holder.execute("LOCK t, users, v, pg_description IN ROW EXCLUSIVE MODE")

    def errors():
        for statement in (
            "LOCK t",
            "LOCK t NOWAIT; SELECT",
            "SET TRANSACTION READ ONLY; TRUNCATE t",
            "SET TRANSACTION READ ONLY; ALTER TABLE t ADD x int",
            "CREATE INDEX CONCURRENTLY ON t (m); SELECT",
            "DROP INDEX CONCURRENTLY t_n; SELECT",
            "REINDEX (CONCURRENTLY) TABLE t; SELECT",
            "REINDEX (misspelt) TABLE t",
            "ALTER TABLE closed.t ADD x int",
            "DROP TABLE IF EXISTS closed.t",
            "ALTER TABLE elsewhere.public.t ADD x int",
            "ALTER VIEW t RENAME TO x",
            "DROP TABLE v",
            "DROP TABLE missing, t",
            "DROP TABLE a.b.c.d",
            "TRUNCATE v",
            "REFRESH MATERIALIZED VIEW v",
            "ALTER TABLE pg_description ADD x int",
            "ALTER TABLE p DROP COLUMN missing",
            "ALTER TABLE p DROP CONSTRAINT missing",
        ):
            with pytest.raises(psycopg.Error) as raised:
                owner.execute(statement)
            yield statement, fields(raised.value.diag)

    stock = dict(errors())
    assert not any("timeout" in error["message_primary"] for error in stock.values())
    protect(cluster)
    assert dict(errors()) == stock


def test_the_referenced_table_is_not_locked_through_the_build_of_an_index(cluster, owner):
    protect(cluster)
    holder = hold(cluster, "users", "ROW EXCLUSIVE")
    both = "ALTER TABLE lone ADD UNIQUE (n), ADD FOREIGN KEY (n) REFERENCES users"
    migration = Background(owner, both)
    wait_until(lambda: awaited(cluster, migration.pid))
    new_indexes = (
        "SELECT count(*) FROM pg_locks WHERE pid = %s AND locktype = 'relation'"
        " AND relation NOT IN (SELECT oid FROM pg_class)"
    )
    assert cluster.scalar(new_indexes, [migration.pid]) == 1
    holder.execute("COMMIT")
    migration.result()


def test_a_new_unique_column_does_not_keep_the_referenced_table_through_the_build(cluster, owner):
    """The column's default stops the statement before Postgres needs the other table."""
    protect(cluster)
    owner.execute(
        "CREATE FUNCTION gate() RETURNS int IMMUTABLE LANGUAGE plpgsql AS"
        " 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END'"
    )
    gate = cluster.connect()
    gate.execute("SELECT pg_advisory_lock(1)")
    add = "ALTER TABLE lone ADD x int DEFAULT gate() UNIQUE REFERENCES users"
    migration = queue_up(cluster, add, owner)
    cluster.connect(options="-c lock_timeout=5s").execute("INSERT INTO users VALUES (1)")
    gate.close()
    migration.result()
