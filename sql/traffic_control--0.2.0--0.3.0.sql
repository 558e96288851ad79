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
