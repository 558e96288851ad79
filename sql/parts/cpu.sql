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
