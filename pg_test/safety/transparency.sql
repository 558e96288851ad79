-- Statements whose results, notices and errors must be the same with the extension as without.
-- Each starts at the beginning of a line; indented lines continue it. They run in order.

-- Constraints, which fill in the schema, table, column, type and constraint fields
CREATE SCHEMA shop
CREATE DOMAIN shop.price AS numeric(6, 2) CONSTRAINT not_negative CHECK (VALUE >= 0)
CREATE TABLE shop.item (id serial PRIMARY KEY, name varchar(8) NOT NULL UNIQUE, price shop.price,
    stock int CONSTRAINT in_stock CHECK (stock > 0))
CREATE TABLE shop.sale (item int REFERENCES shop.item, late int REFERENCES shop.item
    INITIALLY DEFERRED, during int4range, EXCLUDE USING gist (during WITH &&))
INSERT INTO shop.item (name, price, stock) VALUES ('tea', 3, 1), ('café', 4, 2) RETURNING *
INSERT INTO shop.item (name) VALUES ('café')
INSERT INTO shop.item (name) VALUES (NULL)
INSERT INTO shop.item (name) VALUES ('a name too long')
INSERT INTO shop.item (name, price) VALUES ('x', -1)
INSERT INTO shop.item (name, price) VALUES ('x', 123456)
UPDATE shop.item SET stock = stock - 1
INSERT INTO shop.sale (item) VALUES (99)
INSERT INTO shop.sale (late) VALUES (99)
INSERT INTO shop.sale VALUES (1, 1, '[1,5)')
INSERT INTO shop.sale VALUES (1, 1, '[4,9)')
DELETE FROM shop.item
INSERT INTO shop.item (name) VALUES ('tea'), ('tea') ON CONFLICT (name) DO UPDATE SET stock = 1
MERGE INTO shop.item USING (VALUES (1), (1)) v(n) ON id = n WHEN MATCHED THEN UPDATE SET stock = 5
CREATE TABLE parted (a int) PARTITION BY RANGE (a)
CREATE TABLE part PARTITION OF parted FOR VALUES FROM (0) TO (10)
INSERT INTO parted VALUES (11)
INSERT INTO part VALUES (11)
CREATE VIEW cheap AS SELECT * FROM shop.item WHERE price < 4 WITH CHECK OPTION
UPDATE cheap SET price = 9

-- Parsing and planning, which give positions and hints
SELEC 1
SELECT nmae FROM shop.item
SELECT 'ü', * FROM missing /*job='report'*/
SELECT lower(1)
SELECT 'ten'::int
SELECT 1 / 0
SELECT '{"a": tru}'::jsonb
SELECT name, count(*) FROM shop.item
SELECT 'never closed
SELECT 1 /* never closed
SELECT 1; SELECT 2; SELECT nothing; SELECT 4
;
SELECT 1 AS a_name_that_is_longer_than_the_sixty_three_bytes_that_postgres_allows_for_one

-- Execution
SELECT 1 / (3 - n) FROM generate_series(1, 5) n
SELECT (SELECT id FROM shop.item)
SELECT id + 2147483647 FROM shop.item
SELECT name::date FROM shop.item
SELECT name ~ (name || '(') FROM shop.item
SELECT currval('shop.item_id_seq'), lastval()
SELECT current_query() /*job='report'*/ -- and a comment
SELECT query, state, wait_event FROM pg_stat_activity WHERE pid = pg_backend_pid()
WITH RECURSIVE n AS (SELECT 1 a UNION ALL SELECT a + 1 FROM n WHERE a < 5) TABLE n
SELECT setseed(0.5)
SELECT random() FROM generate_series(1, 3)

-- Functions, which give context, internal queries and custom codes
CREATE FUNCTION complain() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
    RAISE EXCEPTION 'out of %', 'tea' USING ERRCODE = 'TEA01', DETAIL = '100% gone', HINT = '%s',
    SCHEMA = 's', TABLE = 't', COLUMN = 'c', DATATYPE = 'd', CONSTRAINT = 'k'; END $$
CREATE FUNCTION relay() RETURNS int LANGUAGE sql AS 'SELECT 1; SELECT complain()'
CREATE FUNCTION folded() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN relay(); END'
CREATE FUNCTION chatty() RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS $$ BEGIN RAISE NOTICE 'evaluated'; RETURN 1; END $$
CREATE FUNCTION broken() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETRUN 1; END'
SELECT complain()
SELECT relay()
SELECT folded()
SELECT chatty()
DO $$ BEGIN EXECUTE 'SELECT nothing FROM shop.item'; END $$
DO $$ DECLARE n int; BEGIN SELECT id INTO STRICT n FROM shop.item; END $$
DO $$ BEGIN ASSERT false, 'asserted'; END $$
DO $$ BEGIN RAISE INFO 'i'; RAISE NOTICE 'n' USING HINT = 'h'; RAISE WARNING 'w'; END $$
DO $$ BEGIN RAISE 'Traffic Control: not really' USING ERRCODE = '53000'; END $$
DO $$ BEGIN RAISE 'canceling statement due to user request' USING ERRCODE = '57014'; END $$
DO $$ DECLARE k text; x text; BEGIN INSERT INTO shop.item (name) VALUES ('tea');
    EXCEPTION WHEN unique_violation THEN
    GET STACKED DIAGNOSTICS k = CONSTRAINT_NAME, x = PG_EXCEPTION_CONTEXT;
    RAISE NOTICE '% in %', k, x; RAISE; END $$
CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM relay(); END'
CREATE TRIGGER early BEFORE UPDATE ON part FOR EACH STATEMENT EXECUTE FUNCTION veto()
CREATE TRIGGER late AFTER INSERT ON part FOR EACH ROW EXECUTE FUNCTION veto()
UPDATE part SET a = 1
INSERT INTO part VALUES (1)
CREATE PROCEDURE steps(INOUT n int) LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO shop.sale (item) VALUES (2); COMMIT; n := 10 / n; ROLLBACK; END $$
CALL steps(5)
CALL steps(0)
SELECT count(*) FROM shop.sale

-- Utility statements
CREATE TABLE IF NOT EXISTS part ()
CREATE TABLE part ()
DROP TABLE IF EXISTS missing
DROP TABLE shop.item
CREATE UNIQUE INDEX ON shop.sale (item)
ALTER TABLE shop.sale ALTER late SET NOT NULL
ALTER TABLE shop.item ALTER stock TYPE date
CREATE TABLE made AS SELECT chatty()
CREATE TABLE IF NOT EXISTS made AS SELECT chatty()
CREATE TABLE empty AS SELECT complain() WITH NO DATA
CREATE TABLE failed AS SELECT complain()
CREATE MATERIALIZED VIEW summary AS SELECT chatty() WITH NO DATA
TABLE summary
REFRESH MATERIALIZED VIEW summary
REFRESH MATERIALIZED VIEW CONCURRENTLY summary
COPY shop.item FROM PROGRAM 'echo one'
COPY (SELECT chatty()) TO '/dev/null'
COPY (SELECT relay()) TO '/dev/null'
COPY missing TO '/dev/null'
TRUNCATE shop.item
VACUUM (nonsense) made
VACUUM ANALYZE made
SET work_mem = 'lots'
SET client_encoding = 'nonsense'
CREATE RULE echo AS ON INSERT TO made DO ALSO SELECT chatty()
INSERT INTO made VALUES (2)

-- Transactions, prepared statements and cursors
COMMIT
SAVEPOINT outside
BEGIN
BEGIN
SAVEPOINT s
VACUUM made
SELECT 1
ROLLBACK TO s
CALL steps(1)
ROLLBACK TO s
INSERT INTO shop.sale (late) VALUES (99)
COMMIT
BEGIN READ ONLY
DELETE FROM made
ROLLBACK
PREPARE divide(int) AS SELECT chatty(), 10 / $1
PREPARE divide AS SELECT 1
EXECUTE divide(chatty())
EXECUTE divide(0)
EXECUTE divide(1, 2)
EXECUTE divide('x')
EXECUTE missing
CREATE TABLE executed AS EXECUTE divide(2)
DECLARE outside CURSOR FOR SELECT 1
DECLARE failing CURSOR WITH HOLD FOR SELECT relay()
BEGIN
DECLARE c NO SCROLL CURSOR FOR SELECT chatty(), 6 / (3 - n) FROM generate_series(1, 5) n
FETCH 2 c
SAVEPOINT s
FETCH BACKWARD c
ROLLBACK TO s
FETCH c
ROLLBACK
DECLARE held SCROLL CURSOR WITH HOLD FOR SELECT generate_series(1, 5)
MOVE LAST held
FETCH BACKWARD 2 held
FETCH missing
CLOSE held
SET statement_timeout = '500ms'
SELECT pg_sleep(600)
RESET statement_timeout

-- EXPLAIN, where a query identifier must show only if stock Postgres would show it
EXPLAIN VERBOSE SELECT chatty(), * FROM shop.item WHERE id = 1
EXPLAIN (VERBOSE, FORMAT JSON) UPDATE shop.item SET stock = 1
EXPLAIN (VERBOSE, FORMAT YAML) INSERT INTO made VALUES (1)
EXPLAIN VERBOSE EXECUTE divide(1)
EXPLAIN VERBOSE CREATE TABLE explained AS SELECT 1
EXPLAIN VERBOSE CREATE TABLE explained AS EXECUTE divide(1)
EXPLAIN VERBOSE DECLARE explained CURSOR FOR SELECT 1
EXPLAIN (VERBOSE, SETTINGS) SELECT 1
EXPLAIN (ANALYZE, VERBOSE, TIMING off, SUMMARY off, BUFFERS off) SELECT chatty() FROM made
EXPLAIN (ANALYZE, VERBOSE, TIMING off, SUMMARY off, BUFFERS off) EXECUTE divide(1)
EXPLAIN ANALYZE SELECT complain()
EXPLAIN (ANALYZE maybe) SELECT 1
EXPLAIN (nonsense) SELECT 1
DO $$ DECLARE line text; BEGIN
    FOR line IN EXPLAIN VERBOSE SELECT 1 LOOP RAISE NOTICE '%', line; END LOOP; END $$
SHOW compute_query_id
SET compute_query_id = on
EXPLAIN VERBOSE SELECT * FROM shop.item
SET compute_query_id = off
EXPLAIN VERBOSE SELECT * FROM shop.item
RESET compute_query_id

-- Parallel workers, whose errors are passed on by the leader
CREATE TABLE wide AS SELECT generate_series(1, 1000) n
SELECT set_config(name, 'regress', false) FROM pg_settings
    WHERE name IN ('force_parallel_mode', 'debug_parallel_query')
SELECT sum(n) FROM wide
SELECT sum(1 / (n - 500)) FROM wide
RESET ALL

-- Privileges
ALTER TABLE wide ENABLE ROW LEVEL SECURITY
GRANT INSERT ON wide TO app
SET ROLE app
TABLE shop.item
TABLE wide
INSERT INTO wide VALUES (1)
DROP TABLE wide
GRANT SELECT ON wide TO PUBLIC
DISCARD ALL
DROP SCHEMA shop CASCADE
SELECT pg_terminate_backend(pg_backend_pid())
