\echo Use "ALTER EXTENSION traffic_control UPDATE" to load this file. \quit

-- To add a view, create the function _NAME() and CALL _declare_view('NAME').
--
-- A function cannot gain result columns, and users' views may depend on ours. So to add a column,
-- first rename the function to _NAME_replaced_in_0_3. (An earlier update may have left a _NAME_replaced.)
-- The end of this script copies its privileges to the new function, and drops it.

CREATE PROCEDURE _declare_view(name text) LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    view text := format('@extschema@.%I', name);
    function text := format('@extschema@.%I()', '_' || name);
    is_new boolean := to_regclass(view) IS NULL;
BEGIN
    EXECUTE format('CREATE OR REPLACE VIEW %s AS SELECT * FROM %s', view, function);
    EXECUTE format('COMMENT ON FUNCTION %s IS %L', function, format('The rows of the %s view.', name));
    IF is_new THEN
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM PUBLIC', function);
        EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO pg_monitor', function);
        EXECUTE format('GRANT SELECT ON %s TO pg_monitor', view);
    END IF;
END
$$;

-- activity

ALTER FUNCTION _activity RENAME TO _activity_replaced_in_0_3;
CREATE FUNCTION _activity() RETURNS TABLE (
    pid integer,
    username text,
    database text,
    application_name text,
    query_id bigint,
    tags jsonb,
    budgets text[],
    priority text,
    state text,
    reason text,
    cpu_ms float8,
    paused_ms float8,
    wal_bytes bigint,
    read_bytes bigint,
    memory_bytes bigint,
    temp_bytes bigint,
    blocked_by integer[]
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_activity';
CALL _declare_view('activity');

COMMENT ON COLUMN activity.state IS 'running, queued, paused or stepped_aside.';
COMMENT ON COLUMN activity.reason IS 'The limit, guard or metric that it waits for; priority or cpu for a turn.';
COMMENT ON COLUMN activity.blocked_by IS 'For DDL that has stepped aside, the processes whose locks it waits for.';

-- status

ALTER FUNCTION _status RENAME TO _status_replaced_in_0_3;
CREATE FUNCTION _status() RETURNS TABLE (
    enabled boolean,
    cpus float8,
    policy_hash text,
    config_error text,
    buckets_used integer,
    buckets_evicted bigint,
    patterns_used integer,
    patterns_evicted bigint,
    config_warning text,
    buckets_unavailable bigint,
    faults bigint,
    version text,
    published_version bigint,
    pause_error text,
    unavailable text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_status';
CALL _declare_view('status');

COMMENT ON COLUMN status.unavailable IS 'What the operating system does not offer, and what the extension does without it.';

-- throttle(rule, everywhere => true)
--
-- Dumps and grants name the two released functions, so those must stay. A third with a jsonb rule and
-- defaults would make short calls ambiguous. These two do not: Postgres picks text for a literal, and
-- anyelement only where no released function fits. Anyone may call them, since they call the released
-- functions with the caller's privileges.

CREATE FUNCTION throttle(
    rule anyelement,
    budget jsonb DEFAULT '{"priority": "low"}',
    duration interval DEFAULT '1 hour',
    everywhere boolean DEFAULT NULL
) RETURNS text LANGUAGE sql SET search_path = pg_catalog, pg_temp
AS 'SELECT @extschema@.throttle(rule::text, budget, duration, everywhere)';
COMMENT ON FUNCTION throttle(anyelement, jsonb, interval, boolean) IS 'Lets a call with a jsonb rule name everywhere and leave out the budget or the duration.';

CREATE FUNCTION throttle(
    rule text,
    budget jsonb DEFAULT '{"priority": "low"}',
    duration interval DEFAULT '1 hour',
    everywhere boolean DEFAULT NULL
) RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF everywhere IS NULL THEN
        RETURN @extschema@.throttle(rule::jsonb, budget, duration);
    END IF;
    RETURN @extschema@.throttle(rule::jsonb, budget, duration, everywhere);
END
$$;
COMMENT ON FUNCTION throttle(text, jsonb, interval, boolean) IS 'Lets a call with a literal rule name everywhere and leave out the budget or the duration.';

GRANT EXECUTE ON FUNCTION throttle(anyelement, jsonb, interval, boolean), throttle(text, jsonb, interval, boolean) TO PUBLIC;

-- cpu

CREATE FUNCTION _cpu() RETURNS TABLE (
    state text,
    cpus float8,
    wanted float8,
    wanted_by_heavy float8,
    used_by_long float8,
    used_by_short float8,
    turns integer,
    holding integer,
    waiting integer,
    rest_ms float8,
    low_priority_allowance float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_cpu';
CALL _declare_view('cpu');

COMMENT ON VIEW cpu IS 'What the cpu guard sees and does at present. Amounts are in CPUs.';
COMMENT ON COLUMN cpu.state IS 'idle; holding, if heavy queries take turns; or resting, if turns have cost too much.';
COMMENT ON COLUMN cpu.cpus IS 'What the server has.';
COMMENT ON COLUMN cpu.wanted IS 'What long statements would use. It is zero unless they could saturate the server.';
COMMENT ON COLUMN cpu.wanted_by_heavy IS 'The part of that which is wanted by queries that take more than their share.';
COMMENT ON COLUMN cpu.used_by_long IS 'What long statements have just used.';
COMMENT ON COLUMN cpu.used_by_short IS 'The same for short statements. It is zero unless long ones could saturate the server.';
COMMENT ON COLUMN cpu.turns IS 'What the guard lets heavy queries use while it is holding.';
COMMENT ON COLUMN cpu.holding IS 'The processes that have a turn.';
COMMENT ON COLUMN cpu.waiting IS 'The processes that wait for one.';
COMMENT ON COLUMN cpu.rest_ms IS 'How long until the guard may try turns again.';
COMMENT ON COLUMN cpu.low_priority_allowance IS 'The most that statements of low priority may use.';

-- history

CREATE FUNCTION history(
    since timestamptz DEFAULT NULL,
    until timestamptz DEFAULT NULL,
    by text DEFAULT 'query_id',
    step interval DEFAULT NULL
) RETURNS TABLE (
    "time" timestamptz,
    value text,
    rule jsonb,
    query text,
    sessions float8,
    peak_sessions integer,
    statements bigint,
    cpu_ms float8,
    wal_bytes bigint,
    read_bytes bigint,
    waits jsonb,
    refused bigint,
    stopped bigint,
    paused_ms float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_history';
REVOKE ALL ON FUNCTION history FROM PUBLIC;
GRANT EXECUTE ON FUNCTION history TO pg_monitor;

COMMENT ON FUNCTION history IS 'What this server did, by default in the last hour and in one step. by is query_id, application_name, username, remote_address, database, tag, tags.KEY, wait or blocker. Within a step the heaviest come first, and a null value is the rest.';

-- incidents

CREATE FUNCTION _incidents() RETURNS TABLE (
    id bigint,
    kind text,
    started timestamptz,
    ended timestamptz,
    summary text,
    rule jsonb,
    query text,
    pid integer,
    username text,
    application_name text,
    action text,
    advice text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_incidents';
CALL _declare_view('incidents');

COMMENT ON VIEW incidents IS 'Each episode of harm on this server, oldest first.';
COMMENT ON COLUMN incidents.id IS 'Its number on this server, which the log gives too.';
COMMENT ON COLUMN incidents.kind IS 'The guard that saw it, crash, or wraparound. A disk that is filling up is disk.';
COMMENT ON COLUMN incidents.started IS 'When the harm was first seen. For a crash, the last sign of life.';
COMMENT ON COLUMN incidents.ended IS 'When the harm was last seen; null while it lasts.';
COMMENT ON COLUMN incidents.summary IS 'What happened, with the numbers.';
COMMENT ON COLUMN incidents.rule IS 'A rule that matches the culprit, for throttle().';
COMMENT ON COLUMN incidents.query IS 'The culprit''s statement, without its literals.';
COMMENT ON COLUMN incidents.pid IS 'The culprit''s process, or one of them.';
COMMENT ON COLUMN incidents.username IS 'The culprit''s user.';
COMMENT ON COLUMN incidents.application_name IS 'The culprit''s application.';
COMMENT ON COLUMN incidents.action IS 'What the guard did, or in warn would have done.';
COMMENT ON COLUMN incidents.advice IS 'What to do about it.';

-- changes

CREATE FUNCTION _changes() RETURNS TABLE (
    "time" timestamptz,
    username text,
    what text,
    detail text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_changes';
CALL _declare_view('changes');

COMMENT ON VIEW changes IS 'Each change to what this server enforces, oldest first.';
COMMENT ON COLUMN changes."time" IS 'When it took effect on this server.';
COMMENT ON COLUMN changes.username IS 'The user that made it; null for a reload, a start or an expiry.';
COMMENT ON COLUMN changes.what IS 'throttle, unthrottle, expire, policy, protect, disable, enable, pin or unpin.';
COMMENT ON COLUMN changes.detail IS 'What changed, in a sentence.';

-- plans

CREATE FUNCTION _plans() RETURNS TABLE (
    username text,
    database text,
    query_id bigint,
    query text,
    state text,
    since timestamptz,
    usual_ms float8,
    regressed_ms float8,
    now_ms float8,
    usual_plan text,
    regressed_plan text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_plans';
CALL _declare_view('plans');

COMMENT ON VIEW plans IS 'Each frequent query whose usual plan the plans guard has learned.';
COMMENT ON COLUMN plans.username IS 'The role that runs it.';
COMMENT ON COLUMN plans.database IS 'Its database.';
COMMENT ON COLUMN plans.query_id IS 'As in pg_stat_statements.';
COMMENT ON COLUMN plans.query IS 'The start of its text, without literals.';
COMMENT ON COLUMN plans.state IS 'usual; regressed, if a far worse plan is in use; restored, if the usual plan runs in place of that; or pinned.';
COMMENT ON COLUMN plans.since IS 'When that state began.';
COMMENT ON COLUMN plans.usual_ms IS 'The CPU of a run by the usual plan.';
COMMENT ON COLUMN plans.regressed_ms IS 'The CPU of a run by the worse plan. It is too low if no such run has finished.';
COMMENT ON COLUMN plans.now_ms IS 'The CPU of a recent run.';
COMMENT ON COLUMN plans.usual_plan IS 'The scans and joins of the usual plan.';
COMMENT ON COLUMN plans.regressed_plan IS 'The scans and joins of the worse plan.';

CREATE FUNCTION _plan_counts() RETURNS TABLE (
    replaced bigint,
    misfits bigint,
    too_large bigint
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_plan_counts';
CALL _declare_view('plan_counts');

COMMENT ON VIEW plan_counts IS 'The totals of the plans guard since the start or the last reset.';
COMMENT ON COLUMN plan_counts.replaced IS 'The times that a query was planned by its usual plan.';
COMMENT ON COLUMN plan_counts.misfits IS 'The times that this failed, and the planner''s own plan was used.';
COMMENT ON COLUMN plan_counts.too_large IS 'The measured runs whose plan was too large to remember.';

CREATE FUNCTION pin_plan(query_id bigint)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_pin_plan';
COMMENT ON FUNCTION pin_plan IS 'Keeps the usual plan of a query in the plans view, whatever the planner prefers.';

CREATE FUNCTION unpin_plan(query_id bigint)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_unpin_plan';
COMMENT ON FUNCTION unpin_plan IS 'Undoes pin_plan().';

REVOKE ALL ON FUNCTION pin_plan, unpin_plan FROM PUBLIC;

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

-- budgets

ALTER FUNCTION _budgets RENAME TO _budgets_replaced_in_0_3;
CREATE FUNCTION _budgets() RETURNS TABLE (
    name text,
    mode text,
    measure text,
    max_concurrency integer,
    per_query_limit_ms float8,
    server_share float8,
    burst_limit_ms float8,
    warning_threshold float8,
    max_wait_ms float8,
    max_waiting integer,
    refusal_delay_ms float8,
    cancel_after_ms float8,
    reject_percent float8,
    session_throttle jsonb,
    thresholds jsonb,
    on_stale text,
    running integer,
    waiting integer,
    admitted bigint,
    refused bigint,
    warned bigint,
    cancelled bigint,
    admitted_over_limit bigint,
    used_ms float8,
    waited_ms float8,
    source text,
    problem text,
    description text,
    priority text,
    overrun text,
    wal_rate bigint,
    read_rate bigint,
    max_memory bigint,
    max_temp bigint,
    max_blocking_ms float8,
    max_connections integer,
    paused bigint,
    paused_ms float8,
    max_transaction_age_ms float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_budgets';
CALL _declare_view('budgets');

COMMENT ON COLUMN budgets.max_transaction_age_ms IS 'How long one of its transactions may stay open.';

-- The replaced functions. Keep this last.

DROP PROCEDURE _declare_view(text);

-- A function in our schema, such as format(text, regprocedure), must not stand in for a built-in one.
SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
DECLARE
    old record;
    entry record;
BEGIN
    FOR old IN
        SELECT o.oid::regprocedure AS function, n.oid::regprocedure AS successor,
               o.proowner::regrole AS owner, coalesce(o.proacl, acldefault('f', o.proowner)) AS privileges
        FROM pg_proc o JOIN pg_proc n ON n.pronamespace = o.pronamespace AND o.proname = n.proname || '_replaced_in_0_3'
        WHERE o.pronamespace = '@extschema@'::regnamespace
    LOOP
        EXECUTE format('ALTER FUNCTION %s OWNER TO %s', old.successor, old.owner);
        FOR entry IN
            SELECT 'REVOKE ALL ON FUNCTION %s FROM %s' AS command, grantee, 1 AS step
            FROM pg_proc, aclexplode(coalesce(proacl, acldefault('f', proowner))) WHERE oid = old.successor
            UNION ALL
            SELECT 'GRANT EXECUTE ON FUNCTION %s TO %s' || CASE WHEN is_grantable THEN ' WITH GRANT OPTION' ELSE '' END, grantee, 2
            FROM aclexplode(old.privileges)
            ORDER BY step
        LOOP
            EXECUTE format(entry.command, old.successor, coalesce(nullif(entry.grantee, 0)::regrole::text, 'PUBLIC'));
        END LOOP;

        -- Postgres takes what a script grants for the extension's own, and pg_dump would leave it out.
        -- No command undoes that, so the successor takes over the old record of initial privileges.
        DELETE FROM pg_init_privs WHERE classoid = 'pg_proc'::regclass AND objoid = old.successor;
        INSERT INTO pg_init_privs
            SELECT old.successor, classoid, objsubid, privtype, initprivs FROM pg_init_privs
            WHERE classoid = 'pg_proc'::regclass AND objoid = old.function;
        DELETE FROM pg_shdepend d
        WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
          AND classid = 'pg_proc'::regclass AND objid = old.successor AND deptype = 'i'
          AND NOT EXISTS (SELECT FROM pg_shdepend o WHERE o.objid = old.function
                          AND (o.dbid, o.classid, o.refobjid, o.deptype) = (d.dbid, d.classid, d.refobjid, d.deptype));

        BEGIN
            EXECUTE format('DROP FUNCTION %s', old.function);
        EXCEPTION WHEN dependent_objects_still_exist THEN
            RAISE WARNING 'function % stays, and still works, because other objects depend on it', old.function;
        END;
    END LOOP;
END
$$;
