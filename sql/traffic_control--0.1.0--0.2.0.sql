\echo Use "ALTER EXTENSION traffic_control UPDATE" to load this file. \quit

-- A function cannot gain result columns, and users' views may depend on ours. So each function that
-- grows is renamed to *_replaced, its view is pointed at a new one, and the end of this script gives
-- it the old one's privileges and drops that.

-- activity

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
    temp_bytes bigint
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_activity';
CREATE VIEW activity AS SELECT * FROM _activity();
REVOKE ALL ON FUNCTION _activity FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _activity TO pg_monitor;
GRANT SELECT ON activity TO pg_monitor;

COMMENT ON FUNCTION _activity IS 'The rows of the activity view.';
COMMENT ON VIEW activity IS 'Each governed statement that is open now.';
COMMENT ON COLUMN activity.pid IS 'The backend that runs it.';
COMMENT ON COLUMN activity.username IS 'The user that logged in.';
COMMENT ON COLUMN activity.database IS 'Its database.';
COMMENT ON COLUMN activity.application_name IS 'As it was when the statement began.';
COMMENT ON COLUMN activity.query_id IS 'As in pg_stat_statements.';
COMMENT ON COLUMN activity.tags IS 'Its tags.';
COMMENT ON COLUMN activity.budgets IS 'The budgets that apply to it.';
COMMENT ON COLUMN activity.priority IS 'high, normal or low; null if it takes no part in turns.';
COMMENT ON COLUMN activity.state IS 'running, queued or paused.';
COMMENT ON COLUMN activity.reason IS 'The limit or metric that it is queued or paused for; priority or cpu for a turn.';
COMMENT ON COLUMN activity.cpu_ms IS 'The CPU that it and its parallel workers have used.';
COMMENT ON COLUMN activity.paused_ms IS 'Time that it has spent paused.';
COMMENT ON COLUMN activity.wal_bytes IS 'The WAL that it has written.';
COMMENT ON COLUMN activity.read_bytes IS 'What it has read from outside shared buffers.';
COMMENT ON COLUMN activity.memory_bytes IS 'The memory that it and its parallel workers have taken.';
COMMENT ON COLUMN activity.temp_bytes IS 'The temporary files that they hold.';

-- budgets

ALTER FUNCTION _budgets RENAME TO _budgets_replaced;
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
    paused_ms float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_budgets';
CREATE OR REPLACE VIEW budgets AS SELECT * FROM _budgets();

COMMENT ON FUNCTION _budgets IS 'The rows of the budgets view.';
COMMENT ON COLUMN budgets.refusal_delay_ms IS 'The longest delay before a repeated refusal.';
COMMENT ON COLUMN budgets.description IS 'What its author says of it.';
COMMENT ON COLUMN budgets.priority IS 'high, normal or low, if it sets one.';
COMMENT ON COLUMN budgets.overrun IS 'slow if its share and thresholds pause a running statement, or allow.';
COMMENT ON COLUMN budgets.wal_rate IS 'The WAL that one bucket may write, in bytes a second.';
COMMENT ON COLUMN budgets.read_rate IS 'What one bucket may read from outside shared buffers, in bytes a second.';
COMMENT ON COLUMN budgets.max_memory IS 'The memory that the running statements of one bucket may take, in bytes.';
COMMENT ON COLUMN budgets.max_temp IS 'The temporary files that they may hold, in bytes.';
COMMENT ON COLUMN budgets.max_blocking_ms IS 'How long one of its sessions may keep a session outside it waiting for a lock.';
COMMENT ON COLUMN budgets.max_connections IS 'The connections that one bucket may have.';
COMMENT ON COLUMN budgets.paused IS 'Statements that have paused, for one of its limits or for a turn.';
COMMENT ON COLUMN budgets.paused_ms IS 'Time that they spent paused.';

-- rules

ALTER FUNCTION _rules RENAME TO _rules_replaced;
CREATE FUNCTION _rules() RETURNS TABLE (
    "position" integer,
    budget text,
    rule jsonb,
    active boolean,
    problem text,
    expires_at timestamptz,
    source text,
    matched bigint,
    warning text,
    description text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_rules';
CREATE OR REPLACE VIEW rules AS SELECT * FROM _rules();

COMMENT ON FUNCTION _rules IS 'The rows of the rules view.';
COMMENT ON COLUMN rules.matched IS 'Statements that met its conditions.';
COMMENT ON COLUMN rules.warning IS 'What is probably a mistake in it. The rule applies all the same.';
COMMENT ON COLUMN rules.description IS 'What its author says of it.';

-- metrics

COMMENT ON COLUMN metrics.value IS 'Its value; durations in milliseconds, sizes in bytes.';

-- guards

CREATE FUNCTION _guards() RETURNS TABLE (
    guard text,
    mode text,
    actions bigint,
    warned bigint,
    last_at timestamptz
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_guards';
CREATE VIEW guards AS SELECT * FROM _guards();
REVOKE ALL ON FUNCTION _guards FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _guards TO pg_monitor;
GRANT SELECT ON guards TO pg_monitor;

COMMENT ON FUNCTION _guards IS 'The rows of the guards view.';
COMMENT ON VIEW guards IS 'Each guard of traffic_control.protect, and what it has done.';
COMMENT ON COLUMN guards.guard IS 'cpu, locks, memory, disk or connections.';
COMMENT ON COLUMN guards.mode IS 'enforce, warn or off.';
COMMENT ON COLUMN guards.actions IS 'Times that it paused, stopped, closed or refused something, or made it step aside.';
COMMENT ON COLUMN guards.warned IS 'Times that it would have, in warn mode.';
COMMENT ON COLUMN guards.last_at IS 'When it last acted or warned.';

-- validate_policy

CREATE FUNCTION validate_policy(policy text)
RETURNS TABLE (setting text, problem text, line integer, "column" integer)
LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_validate_policy';
COMMENT ON FUNCTION validate_policy IS 'The problems that this text would have as the contents of policy_file; no rows if none.';
REVOKE ALL ON FUNCTION validate_policy FROM PUBLIC;

-- status

ALTER FUNCTION _status RENAME TO _status_replaced;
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
    pause_error text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_status';
CREATE OR REPLACE VIEW status AS SELECT * FROM _status();

COMMENT ON FUNCTION _status IS 'The rows of the status view.';
COMMENT ON COLUMN status.config_error IS 'Why a setting or a published version is not in force, or reloads fail.';
COMMENT ON COLUMN status.config_warning IS 'Values and budgets that others hide, and other likely mistakes in the configuration.';
COMMENT ON COLUMN status.pause_error IS 'Why running statements cannot be paused. Admission works all the same.';
COMMENT ON COLUMN status.published_version IS 'The published version that is in force on this server.';

-- throttle and the off switch

-- Dumps name a function with its argument types, so these stay as they were released.
CREATE OR REPLACE FUNCTION throttle(
    rule jsonb,
    budget jsonb DEFAULT '{"priority": "low"}',
    duration interval DEFAULT '1 hour'
) RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_throttle';

-- A default here would make the shorter calls ambiguous.
CREATE FUNCTION throttle(rule jsonb, budget jsonb, duration interval, everywhere boolean)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_throttle_everywhere';
COMMENT ON FUNCTION throttle(jsonb, jsonb, interval, boolean) IS 'The same as the shorter throttle(), and with everywhere, once committed, on every replica too.';
REVOKE ALL ON FUNCTION throttle(jsonb, jsonb, interval, boolean) FROM PUBLIC;

CREATE FUNCTION disable() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_disable';
COMMENT ON FUNCTION disable IS 'Admits every statement on this server, at once and until enable(). Needs neither ALTER SYSTEM nor a reload.';

CREATE FUNCTION enable() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_enable';
COMMENT ON FUNCTION enable IS 'Undoes disable().';

REVOKE ALL ON FUNCTION disable, enable FROM PUBLIC;

-- publish. Its first call makes the table published_versions.

CREATE FUNCTION publish(policy text) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_publish';
COMMENT ON FUNCTION publish(text) IS 'Replaces the policy that this server and its replicas add to their own, and returns its version. Takes what policy_file does.';

CREATE FUNCTION publish(policy jsonb) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_publish_jsonb';
COMMENT ON FUNCTION publish(jsonb) IS 'The same as publish(text), for a policy that a query has built.';

CREATE FUNCTION _superusers_only() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_superusers_only';
COMMENT ON FUNCTION _superusers_only IS 'The trigger of published_versions.';

CREATE FUNCTION _announce() RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_announce';
COMMENT ON FUNCTION _announce IS 'Tells every server that published_versions has a new row.';

CREATE FUNCTION _published() RETURNS TABLE (
    version bigint,
    published_at timestamptz,
    published_by text,
    policy text,
    throttles text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_published';
CREATE VIEW published AS SELECT * FROM _published();

COMMENT ON FUNCTION _published IS 'The rows of the published view.';
COMMENT ON VIEW published IS 'The last 20 published versions, oldest first. It has rows only in traffic_control.policy_database.';
COMMENT ON COLUMN published.version IS 'One more than the version before.';
COMMENT ON COLUMN published.published_at IS 'When it was published.';
COMMENT ON COLUMN published.published_by IS 'The session user who published it.';
COMMENT ON COLUMN published.policy IS 'What publish() was last given.';
COMMENT ON COLUMN published.throttles IS 'The budgets and rules that throttle() had added everywhere.';
COMMENT ON COLUMN budgets.source IS 'What defines it: budgets, policy_file, throttles or published.';
COMMENT ON VIEW rules IS 'Each rule of rules, policy_file and throttles, and each that is published, in that order.';

REVOKE ALL ON FUNCTION publish(text), publish(jsonb), _superusers_only, _announce, _published FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _published TO pg_read_all_settings;
GRANT SELECT ON published TO pg_read_all_settings;

-- events

ALTER FUNCTION _events RENAME TO _events_replaced;
CREATE FUNCTION _events() RETURNS TABLE (
    at timestamptz,
    pid integer,
    budget text,
    key text,
    outcome text,
    reason text,
    value float8,
    threshold float8,
    username text,
    query_id bigint,
    tags jsonb,
    application_name text,
    database text,
    query text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_events';
CREATE OR REPLACE VIEW events AS SELECT * FROM _events();

COMMENT ON FUNCTION _events IS 'The rows of the events view.';
COMMENT ON VIEW events IS 'The last 1,000 things that budgets and guards did, oldest first.';
COMMENT ON COLUMN events.budget IS 'The budget that objected; null for a guard.';
COMMENT ON COLUMN events.outcome IS 'refused, warned, cancelled, paused or stepped_aside.';
COMMENT ON COLUMN events.reason IS 'The limit, metric or guard.';
COMMENT ON COLUMN events.value IS 'What was measured or estimated; times in milliseconds, sizes in bytes.';
COMMENT ON COLUMN events.application_name IS 'The application_name of the connection.';
COMMENT ON COLUMN events.database IS 'The database of the connection.';
COMMENT ON COLUMN events.query IS 'The start of the statement without literals; null if none was open. For the role that ran it, and pg_read_all_stats.';

CREATE FUNCTION _event_counts() RETURNS TABLE (
    budget text,
    outcome text,
    reason text,
    events bigint,
    last_at timestamptz
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_event_counts';
CREATE VIEW event_counts AS SELECT * FROM _event_counts();
REVOKE ALL ON FUNCTION _event_counts FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _event_counts TO pg_monitor;
GRANT SELECT ON event_counts TO pg_monitor;

COMMENT ON FUNCTION _event_counts IS 'The rows of the event_counts view.';
COMMENT ON VIEW event_counts IS 'All events since the server started or reset(), for each guard and each budget in force.';
COMMENT ON COLUMN event_counts.budget IS 'The name of the budget; null for a guard.';
COMMENT ON COLUMN event_counts.outcome IS 'As in events.';
COMMENT ON COLUMN event_counts.reason IS 'The limit, metric or guard.';
COMMENT ON COLUMN event_counts.events IS 'How many there have been.';
COMMENT ON COLUMN event_counts.last_at IS 'When the last one happened.';

-- usage

ALTER FUNCTION _usage RENAME TO _usage_replaced;
CREATE FUNCTION _usage() RETURNS TABLE (
    kind text,
    key text,
    value text,
    statements bigint,
    used_ms float8,
    share float8,
    rule jsonb,
    wall_ms float8,
    server_share float8,
    server_share_now float8,
    peak_server_share float8,
    peak_concurrency integer,
    wal_bytes bigint,
    read_bytes bigint,
    query text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_usage';
CREATE OR REPLACE VIEW usage AS SELECT * FROM _usage();

COMMENT ON FUNCTION _usage IS 'The rows of the usage view.';
COMMENT ON COLUMN usage.kind IS 'query_id, tag, application_name, username, remote_address or database.';
COMMENT ON COLUMN usage.value IS 'What its statements have in common: the value of the tag, or else of the kind.';
COMMENT ON COLUMN usage.statements IS 'Statements that have ended. The other columns count running ones too.';
COMMENT ON COLUMN usage.server_share_now IS 'Their server_share in the last five seconds.';
COMMENT ON COLUMN usage.peak_server_share IS 'Their server_share in their busiest second.';
COMMENT ON COLUMN usage.peak_concurrency IS 'The most of them that ran at once.';
COMMENT ON COLUMN usage.wal_bytes IS 'WAL that they wrote.';
COMMENT ON COLUMN usage.read_bytes IS 'Data that they read from outside shared buffers.';
COMMENT ON COLUMN usage.query IS 'For a query_id, the start of its text without literals. For the role that ran it, and pg_read_all_stats.';

-- patterns

ALTER FUNCTION _patterns RENAME TO _patterns_replaced;
CREATE FUNCTION _patterns() RETURNS TABLE (
    user_id oid,
    database_id oid,
    query_id bigint,
    calls bigint,
    avg_cpu_ms float8,
    avg_wall_ms float8,
    avg_plan_cost float8,
    k float8,
    query text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_patterns';
CREATE OR REPLACE VIEW patterns AS
    SELECT r.rolname::text AS username, d.datname::text AS database,
           p.query_id, p.calls, p.avg_cpu_ms, p.avg_wall_ms, p.avg_plan_cost, p.k, p.query
    FROM _patterns() p
    LEFT JOIN pg_catalog.pg_roles r ON r.oid = p.user_id
    LEFT JOIN pg_catalog.pg_database d ON d.oid = p.database_id;

COMMENT ON FUNCTION _patterns IS 'The rows of the patterns view.';
COMMENT ON COLUMN patterns.query IS 'The start of its text without literals. For the role that ran it, and pg_read_all_stats.';

-- The replaced functions. Keep this last.

DO $$
DECLARE
    old record;
    entry record;
BEGIN
    FOR old IN
        SELECT o.oid::regprocedure AS function, n.oid::regprocedure AS successor,
               o.proowner::regrole AS owner, coalesce(o.proacl, acldefault('f', o.proowner)) AS privileges
        FROM pg_proc o JOIN pg_proc n ON n.pronamespace = o.pronamespace AND o.proname = n.proname || '_replaced'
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
