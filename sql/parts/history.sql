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
