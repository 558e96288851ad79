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
