\echo Use "ALTER EXTENSION traffic_control UPDATE" to load this file. \quit

-- A function cannot gain result columns, and users' views may depend on ours. So each function that
-- grows is renamed to *_replaced, its view is pointed at a new one, and the end of this script drops
-- the old ones.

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

-- validate_policy

CREATE FUNCTION validate_policy(policy text)
RETURNS TABLE (setting text, problem text, line integer, "column" integer)
LANGUAGE c AS 'MODULE_PATHNAME', 'traffic_control_validate_policy';
COMMENT ON FUNCTION validate_policy IS 'The problems that this text would have as the contents of policy_file; no rows if none.';
REVOKE ALL ON FUNCTION validate_policy FROM PUBLIC;

-- The replaced functions

REVOKE ALL ON FUNCTION _rules FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _rules TO pg_monitor;
DROP FUNCTION _rules_replaced;
