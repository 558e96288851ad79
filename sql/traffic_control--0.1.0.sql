\echo Use "CREATE EXTENSION traffic_control" to load this file. \quit

GRANT USAGE ON SCHEMA @extschema@ TO PUBLIC;

-- budgets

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
    problem text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_budgets';
CREATE VIEW budgets AS SELECT * FROM _budgets();

COMMENT ON FUNCTION _budgets IS 'The rows of the budgets view.';
COMMENT ON VIEW budgets IS 'Each budget in force, with its limits and what it has done since the server started or reset().';
COMMENT ON COLUMN budgets.name IS 'The name of the budget.';
COMMENT ON COLUMN budgets.mode IS 'enforce, warn or off.';
COMMENT ON COLUMN budgets.measure IS 'What is estimated and charged: cpu or wall.';
COMMENT ON COLUMN budgets.max_concurrency IS 'Statements that may run at once in one bucket; null is unlimited.';
COMMENT ON COLUMN budgets.per_query_limit_ms IS 'The highest estimate that one statement may have.';
COMMENT ON COLUMN budgets.server_share IS 'The drain rate of a bucket, as a percentage of all CPUs.';
COMMENT ON COLUMN budgets.burst_limit_ms IS 'The size of a bucket, as set or by default.';
COMMENT ON COLUMN budgets.warning_threshold IS 'The percentage of a limit from which admitted statements are warned.';
COMMENT ON COLUMN budgets.max_wait_ms IS 'How long a statement may wait; 0 is no queue.';
COMMENT ON COLUMN budgets.max_waiting IS 'Statements that may wait in one bucket.';
COMMENT ON COLUMN budgets.refusal_delay_ms IS 'The longest pause before a repeated refusal.';
COMMENT ON COLUMN budgets.cancel_after_ms IS 'When an admitted statement is stopped; 0 is never.';
COMMENT ON COLUMN budgets.reject_percent IS 'The percentage of statements refused at random.';
COMMENT ON COLUMN budgets.session_throttle IS 'The limit on the statements a second of one connection.';
COMMENT ON COLUMN budgets.thresholds IS 'The limit on each health metric; durations in milliseconds.';
COMMENT ON COLUMN budgets.on_stale IS 'What happens without a fresh sample: allow or refuse.';
COMMENT ON COLUMN budgets.running IS 'Statements that hold a slot now.';
COMMENT ON COLUMN budgets.waiting IS 'Statements in its queues now.';
COMMENT ON COLUMN budgets.admitted IS 'Statements that ran, warned or not; a cursor counts once.';
COMMENT ON COLUMN budgets.refused IS 'Statements refused, and probes stopped.';
COMMENT ON COLUMN budgets.warned IS 'Warnings given.';
COMMENT ON COLUMN budgets.cancelled IS 'Statements stopped by cancel_after.';
COMMENT ON COLUMN budgets.admitted_over_limit IS 'Statements let in over a limit because other backends were blocked on them.';
COMMENT ON COLUMN budgets.used_ms IS 'Time used by its statements, by its measure.';
COMMENT ON COLUMN budgets.waited_ms IS 'Time that statements spent in its queues or delayed by session_throttle.';
COMMENT ON COLUMN budgets.source IS 'The setting that defines it: budgets, policy_file or throttles.';
COMMENT ON COLUMN budgets.problem IS 'Why a part of it is ignored.';

-- buckets

CREATE FUNCTION _buckets() RETURNS TABLE (
    budget text,
    key text,
    debt_ms float8,
    burst_limit_ms float8,
    empty_in_ms float8,
    running integer,
    waiting integer
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_buckets';
CREATE VIEW buckets AS SELECT * FROM _buckets();

COMMENT ON FUNCTION _buckets IS 'The rows of the buckets view.';
COMMENT ON VIEW buckets IS 'The debt and the statements of each budget, or of each key of a budget with each.';
COMMENT ON COLUMN buckets.budget IS 'The name of the budget.';
COMMENT ON COLUMN buckets.key IS 'The value of the each key; null without one.';
COMMENT ON COLUMN buckets.debt_ms IS 'Time used or reserved, and not yet drained.';
COMMENT ON COLUMN buckets.burst_limit_ms IS 'The most debt that admits a statement.';
COMMENT ON COLUMN buckets.empty_in_ms IS 'Time until the debt has drained.';
COMMENT ON COLUMN buckets.running IS 'Statements that hold a slot now.';
COMMENT ON COLUMN buckets.waiting IS 'Statements in its queue now.';

-- rules

CREATE FUNCTION _rules() RETURNS TABLE (
    "position" integer,
    budget text,
    rule jsonb,
    active boolean,
    problem text,
    expires_at timestamptz,
    source text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_rules';
CREATE VIEW rules AS SELECT * FROM _rules();

COMMENT ON FUNCTION _rules IS 'The rows of the rules view.';
COMMENT ON VIEW rules IS 'Each rule of rules, policy_file and throttles, in that order.';
COMMENT ON COLUMN rules."position" IS 'Its place in this list, from 1.';
COMMENT ON COLUMN rules.budget IS 'The budget that it names.';
COMMENT ON COLUMN rules.rule IS 'The rule as it was written.';
COMMENT ON COLUMN rules.active IS 'False if it has expired or is inert.';
COMMENT ON COLUMN rules.problem IS 'Why it, or a part of its budget, is ignored.';
COMMENT ON COLUMN rules.expires_at IS 'When it stops applying.';
COMMENT ON COLUMN rules.source IS 'The setting that defines it.';

-- patterns

CREATE FUNCTION _patterns() RETURNS TABLE (
    user_id oid,
    database_id oid,
    query_id bigint,
    calls bigint,
    avg_cpu_ms float8,
    avg_wall_ms float8,
    avg_plan_cost float8,
    k float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_patterns';
CREATE VIEW patterns AS
    SELECT r.rolname::text AS username, d.datname::text AS database,
           p.query_id, p.calls, p.avg_cpu_ms, p.avg_wall_ms, p.avg_plan_cost, p.k
    FROM _patterns() p
    LEFT JOIN pg_catalog.pg_roles r ON r.oid = p.user_id
    LEFT JOIN pg_catalog.pg_database d ON d.oid = p.database_id;

COMMENT ON FUNCTION _patterns IS 'The rows of the patterns view.';
COMMENT ON VIEW patterns IS 'What the cost model has learned about each user, database and query id.';
COMMENT ON COLUMN patterns.username IS 'The role that ran the statements.';
COMMENT ON COLUMN patterns.database IS 'The database where they ran.';
COMMENT ON COLUMN patterns.query_id IS 'As in pg_stat_statements; null when compute_query_id is off.';
COMMENT ON COLUMN patterns.calls IS 'Runs that were learned from.';
COMMENT ON COLUMN patterns.avg_cpu_ms IS 'Moving average of CPU time.';
COMMENT ON COLUMN patterns.avg_wall_ms IS 'Moving average of elapsed time.';
COMMENT ON COLUMN patterns.avg_plan_cost IS 'Moving average of plan cost; null without a plan.';
COMMENT ON COLUMN patterns.k IS 'Milliseconds of CPU for a unit of plan cost.';

-- metrics

CREATE FUNCTION _metrics() RETURNS TABLE (
    name text,
    value float8,
    sampled_at timestamptz,
    stale boolean,
    error text,
    projected float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_metrics';
CREATE VIEW metrics AS SELECT * FROM _metrics();

COMMENT ON FUNCTION _metrics IS 'The rows of the metrics view.';
COMMENT ON VIEW metrics IS 'The latest sample of each health metric that a budget uses.';
COMMENT ON COLUMN metrics.name IS 'The name of the metric.';
COMMENT ON COLUMN metrics.value IS 'Its value; durations in milliseconds.';
COMMENT ON COLUMN metrics.sampled_at IS 'When it was last sampled, with or without success.';
COMMENT ON COLUMN metrics.stale IS 'True if the sample failed or is too old to use.';
COMMENT ON COLUMN metrics.error IS 'Why the last sample failed.';
COMMENT ON COLUMN metrics.projected IS 'What thresholds are compared with: the value, or for replication_lag the time that the backlog needs, if that is more.';

-- events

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
    tags jsonb
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_events';
CREATE VIEW events AS SELECT * FROM _events();

COMMENT ON FUNCTION _events IS 'The rows of the events view.';
COMMENT ON VIEW events IS 'The last 1,000 refusals, warnings and cancels, oldest first.';
COMMENT ON COLUMN events.at IS 'When it happened.';
COMMENT ON COLUMN events.pid IS 'The process of the connection.';
COMMENT ON COLUMN events.budget IS 'The budget that objected.';
COMMENT ON COLUMN events.key IS 'The value of the each key.';
COMMENT ON COLUMN events.outcome IS 'refused, warned or cancelled.';
COMMENT ON COLUMN events.reason IS 'The limit or metric.';
COMMENT ON COLUMN events.value IS 'What was measured or estimated; times in milliseconds.';
COMMENT ON COLUMN events.threshold IS 'What it was compared with.';
COMMENT ON COLUMN events.username IS 'The login user.';
COMMENT ON COLUMN events.query_id IS 'As in pg_stat_statements.';
COMMENT ON COLUMN events.tags IS 'The tags of the statement, up to 1 kB.';

-- usage

CREATE FUNCTION _usage() RETURNS TABLE (
    kind text,
    key text,
    value text,
    statements bigint,
    used_ms float8,
    share float8,
    rule jsonb,
    wall_ms float8,
    server_share float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_usage';
CREATE VIEW usage AS SELECT * FROM _usage();

COMMENT ON FUNCTION _usage IS 'The rows of the usage view.';
COMMENT ON VIEW usage IS 'The load of the last five minutes, heaviest first, with or without rules. Cheap statements are sampled.';
COMMENT ON COLUMN usage.kind IS 'username, application_name or tag.';
COMMENT ON COLUMN usage.key IS 'The name of the tag, or else the kind.';
COMMENT ON COLUMN usage.value IS 'The user, application or value of the tag.';
COMMENT ON COLUMN usage.statements IS 'Statements run.';
COMMENT ON COLUMN usage.used_ms IS 'Their CPU time.';
COMMENT ON COLUMN usage.share IS 'Their percentage of the CPU time of all statements.';
COMMENT ON COLUMN usage.rule IS 'Conditions that match them, ready for throttle(); null if the value was too long to keep.';
COMMENT ON COLUMN usage.wall_ms IS 'Their elapsed time.';
COMMENT ON COLUMN usage.server_share IS 'Their percentage of the CPUs of the server, as the server_share of a budget counts it.';

-- status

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
    version text
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_status';
CREATE VIEW status AS SELECT * FROM _status();

COMMENT ON FUNCTION _status IS 'The rows of the status view.';
COMMENT ON VIEW status IS 'One row about the extension as a whole.';
COMMENT ON COLUMN status.enabled IS 'False if every statement is admitted.';
COMMENT ON COLUMN status.cpus IS 'The CPUs that make 100% of the server.';
COMMENT ON COLUMN status.policy_hash IS 'Equal on servers that have the same budgets, rules and custom metrics.';
COMMENT ON COLUMN status.config_error IS 'Why a setting was rejected at the last reload or start.';
COMMENT ON COLUMN status.buckets_used IS 'Buckets of the budgets in force.';
COMMENT ON COLUMN status.buckets_evicted IS 'Buckets that made room for another while they had debt, which was lost.';
COMMENT ON COLUMN status.patterns_used IS 'Patterns that have run.';
COMMENT ON COLUMN status.patterns_evicted IS 'Patterns that made room for another.';
COMMENT ON COLUMN status.config_warning IS 'Values in postgresql.conf that postgresql.auto.conf hides.';
COMMENT ON COLUMN status.buckets_unavailable IS 'Times that the table had no room for a bucket, so that its limits did not apply.';
COMMENT ON COLUMN status.faults IS 'Internal faults, after each of which a statement ran ungoverned.';
COMMENT ON COLUMN status.version IS 'The version of the loaded library.';

REVOKE ALL ON FUNCTION _budgets, _buckets, _rules, _patterns, _metrics, _events, _usage, _status FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _budgets, _buckets, _rules, _patterns, _metrics, _events, _usage, _status TO pg_monitor;
GRANT SELECT ON budgets, buckets, rules, patterns, metrics, events, usage, status TO pg_monitor;

-- Functions for everyone

CREATE FUNCTION "check"(
    budget text,
    key text DEFAULT NULL,
    OUT ok boolean,
    OUT reason text,
    OUT value float8,
    OUT threshold float8,
    OUT retry_after_ms float8
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_check';
COMMENT ON FUNCTION "check" IS 'Would this budget admit work now, if it were enforced? Takes nothing from it.';

CREATE FUNCTION wait(budget text, timeout interval DEFAULT '1 min', key text DEFAULT NULL)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_wait';
COMMENT ON FUNCTION wait IS 'Returns true once check() is ok, or false at the timeout.';

CREATE FUNCTION explain(statement text) RETURNS TABLE (
    budget text,
    key text,
    tags jsonb,
    estimate_ms float8,
    admitted boolean,
    reason text,
    mode text,
    query_id bigint
) LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_explain';
COMMENT ON FUNCTION explain IS 'What each budget would say to this statement now. Plans it, never runs it, and takes nothing.';

-- Functions for superusers

CREATE FUNCTION validate(budgets text, rules text) RETURNS TABLE (setting text, problem text)
LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_validate';
COMMENT ON FUNCTION validate IS 'The problems that these values of the two settings would have; no rows if none. Null budgets stands for those in force.';

CREATE FUNCTION throttle(rule jsonb, budget jsonb, duration interval DEFAULT '1 hour')
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_throttle';
COMMENT ON FUNCTION throttle IS 'Enforces a budget on the statements that match a rule, for a time or, given null, for good. Returns the name of the budget.';

CREATE FUNCTION unthrottle(name text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_unthrottle';
COMMENT ON FUNCTION unthrottle IS 'Removes a budget that throttle() added, and its rules.';

CREATE FUNCTION reset(budget text DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_reset';
COMMENT ON FUNCTION reset IS 'Clears the debts and counters of a budget; with none, those of all, and the patterns and events.';

REVOKE ALL ON FUNCTION validate, throttle, unthrottle, reset FROM PUBLIC;
