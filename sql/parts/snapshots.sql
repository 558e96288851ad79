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
