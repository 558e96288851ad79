-- pools

CREATE FUNCTION _pools() RETURNS TABLE (
    username text,
    database text,
    application_name text,
    connections integer,
    idle integer,
    idle_in_transaction integer,
    slow integer,
    shedding boolean,
    shed bigint,
    rule jsonb,
    query text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_pools';
CALL _declare_view('pools');

COMMENT ON VIEW pools IS 'The connections of each user, database and application name.';
COMMENT ON COLUMN pools.username IS 'The user that logged in.';
COMMENT ON COLUMN pools.database IS 'Its database.';
COMMENT ON COLUMN pools.application_name IS 'Null if the connections keep changing their name, as behind PgBouncer.';
COMMENT ON COLUMN pools.connections IS 'How many are open.';
COMMENT ON COLUMN pools.idle IS 'Those that are idle, outside a transaction.';
COMMENT ON COLUMN pools.idle_in_transaction IS 'Those that are idle in a transaction.';
COMMENT ON COLUMN pools.slow IS 'Those whose statement has taken far longer than is usual in this pool.';
COMMENT ON COLUMN pools.shedding IS 'Whether the pool guard is shedding its slow statements now.';
COMMENT ON COLUMN pools.shed IS 'Statements that the guard has shed from this pool.';
COMMENT ON COLUMN pools.rule IS 'Conditions that match the slow statements that hold the most connections, ready for throttle().';
COMMENT ON COLUMN pools.query IS 'The text of one of those, without literals. For the role that ran it, and pg_read_all_stats.';
