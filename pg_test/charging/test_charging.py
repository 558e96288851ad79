"""A budget is charged the CPU that the kernel counted, wherever the statement spent it."""

import itertools

import pytest

from pg_test.harness import Background, hold_slot, scalar, wait_until
from pg_test.one_budget import RULE, SLOW_DRAIN, TAG, TAGGED, budget, debt, govern, kernel_cpu_ms

SCHEMA = """
CREATE FUNCTION burn() RETURNS int IMMUTABLE PARALLEL SAFE LANGUAGE plpgsql
    AS $$ DECLARE n int; BEGIN FOR i IN 1..8000000 LOOP n := i + 1; END LOOP; RETURN n; END $$;
CREATE FUNCTION burn_for_row() RETURNS trigger LANGUAGE plpgsql
    AS $$ BEGIN EXECUTE 'SELECT burn()'; RETURN NEW; END $$;
CREATE TABLE triggered (a int);
CREATE TRIGGER late AFTER INSERT ON triggered FOR EACH ROW EXECUTE FUNCTION burn_for_row();
CREATE TABLE deferred (a int);
CREATE CONSTRAINT TRIGGER last AFTER INSERT ON deferred INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION burn_for_row();
"""
BURN = "SELECT count(*) FROM (SELECT generate_series(1, 5000000)) s"
NEXT = "SELECT 1 /*job=next*/"
SLOW_TO_PARSE = "SELECT 1 WHERE true OR 1 IN (" + "1," * 600_000 + "1)"


@pytest.fixture
def app(cluster, app):
    app.execute(SCHEMA)
    govern(cluster)
    return app


def assert_charged(cluster, kernel_ms):
    # The kernel counts in ticks of 10 ms, apart for user and system time.
    assert kernel_ms >= 60
    assert cluster.budget("b")["used_ms"] == pytest.approx(kernel_ms, rel=0.2, abs=25)


@pytest.mark.parametrize(
    "query",
    [
        pytest.param(BURN, id="executing"),
        pytest.param("SELECT burn()", id="planning"),
        pytest.param(SLOW_TO_PARSE, id="parsing"),
        pytest.param("SELECT generate_series(1, 1500000)::float8 / 7", id="sending"),
        pytest.param("INSERT INTO triggered VALUES (1)", id="trigger"),
        pytest.param("INSERT INTO deferred VALUES (1)", id="deferred trigger"),
        pytest.param("DO $$ BEGIN COMMIT; PERFORM burn(); COMMIT; END $$", id="utility"),
    ],
)
def test_all_of_a_statement_is_charged(cluster, app, query):
    before = kernel_cpu_ms(app.info.backend_pid)
    app.execute(f"{query} {TAG}")
    assert_charged(cluster, kernel_cpu_ms(app.info.backend_pid) - before)


@pytest.mark.parametrize("prepare", [False, True], ids=["at once", "prepared apart"])
def test_a_parse_message_is_charged(cluster, app, prepare):
    before = kernel_cpu_ms(app.info.backend_pid)
    app.execute(f"{SLOW_TO_PARSE} {TAG}", binary=True, prepare=prepare)
    assert_charged(cluster, kernel_cpu_ms(app.info.backend_pid) - before)


def test_a_costly_parameter_of_a_short_pattern_is_charged(cluster, app):
    app.execute("SET plan_cache_mode = force_generic_plan")
    before = kernel_cpu_ms(app.info.backend_pid)
    for numbers in [0] * 100 + [3_000_000, 0]:
        app.execute(f"SELECT %s::jsonb IS NULL {TAG}", [f"[{'1,' * numbers}1]"], prepare=True)
    assert_charged(cluster, kernel_cpu_ms(app.info.backend_pid) - before)


def test_parallel_workers_are_charged(cluster, app):
    force = "force_parallel_mode" if cluster.major < 16 else "debug_parallel_query"
    app.execute(f"SET {force} = on")
    leader = app.info.backend_pid
    before = kernel_cpu_ms(leader), kernel_cpu_ms(cluster.pid, of_children=True)
    assert scalar(app, f"{BURN} {TAG}") == 5000000
    workers = wait_until(lambda: kernel_cpu_ms(cluster.pid, of_children=True) - before[1])
    in_leader = kernel_cpu_ms(leader) - before[0]
    assert workers > in_leader
    assert_charged(cluster, workers + in_leader)


def test_a_flood_of_cheap_statements_is_charged_in_full(cluster, app):
    before = kernel_cpu_ms(app.info.backend_pid)
    while (spent := kernel_cpu_ms(app.info.backend_pid) - before) < 400:
        with app.pipeline():
            for _ in range(500):
                app.execute(f"SELECT * FROM triggered WHERE a = %s {TAG}", [1])
    assert_charged(cluster, spent)


def test_other_work_on_the_connection_is_not_charged(cluster, app):
    before = kernel_cpu_ms(app.info.backend_pid)
    for other in (BURN, "SELECT burn()", "EXPLAIN SELECT burn()"):
        for _ in range(5):
            app.execute(TAGGED)
        app.execute(other)
    app.execute(f"SELECT pg_sleep(0.01) {TAG}")
    assert cluster.budget("b")["used_ms"] < (kernel_cpu_ms(app.info.backend_pid) - before) / 10


def test_a_short_pattern_that_waits_is_not_charged_for_waiting(cluster, app):
    before = kernel_cpu_ms(app.info.backend_pid)
    for seconds in ["0.0"] * 100 + ["0.5", "0.0"]:
        app.execute(f"SELECT pg_sleep({seconds}) {TAG}")
    assert cluster.budget("b")["used_ms"] < kernel_cpu_ms(app.info.backend_pid) - before + 25


def test_wall_time_is_charged_without_the_idle_time_between_statements(cluster, app):
    govern(cluster, measure="wall")
    app.execute(TAGGED)
    cluster.sql("SELECT pg_sleep(0.5)")
    start = cluster.scalar("SELECT clock_timestamp()")
    before = cluster.budget("b")["used_ms"]
    app.execute(f"SELECT pg_sleep(0.2) {TAG}")
    charged = cluster.budget("b")["used_ms"] - before
    elapsed = cluster.scalar("SELECT clock_timestamp()") - start
    assert 195 <= charged <= elapsed.total_seconds() * 1000 + 10


def govern_two(cluster):
    rules = [{"budget": name, "tags": {"job": name}} for name in ("b", "next")]
    cluster.set_policy([budget("b"), budget("next")], rules)


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(
            [f"PREPARE p AS SELECT generate_series(1, 1500000)::float8 / 7 {TAG}", "EXECUTE p"],
            id="sending a stored result",
        ),
        pytest.param(
            [f"INSERT INTO deferred VALUES (1) {TAG}", "SET CONSTRAINTS ALL IMMEDIATE"],
            id="deferred trigger run early",
        ),
        pytest.param(
            [f"INSERT INTO deferred VALUES (1) {TAG}", NEXT, "COMMIT"],
            id="commit after a reader",
        ),
    ],
)
def test_work_between_statements_goes_to_its_cause_and_not_to_the_next(cluster, app, script):
    govern_two(cluster)
    before = kernel_cpu_ms(app.info.backend_pid)
    for statement in ("BEGIN", *script, NEXT):
        app.execute(statement)
    assert_charged(cluster, kernel_cpu_ms(app.info.backend_pid) - before)
    assert cluster.budget("next")["used_ms"] < cluster.budget("b")["used_ms"] / 10


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_deleting_files_after_a_transaction_is_charged_to_its_writer(make_cluster, end):
    cluster = make_cluster({"max_locks_per_transaction": 1000})
    app = cluster.connect()
    govern_two(cluster)
    app.execute("BEGIN")
    app.execute("".join(f"CREATE TABLE t{number} (a text);" for number in range(4000)) + TAG)
    if end == "COMMIT":
        app.execute("COMMIT; BEGIN")
        app.execute(f"DROP OWNED BY app {TAG}")
    app.execute(NEXT)
    cluster.sql("SELECT traffic_control.reset()")
    before = kernel_cpu_ms(app.info.backend_pid)
    app.execute(end)
    app.execute(NEXT)
    assert_charged(cluster, kernel_cpu_ms(app.info.backend_pid) - before)
    assert cluster.budget("next")["used_ms"] < cluster.budget("b")["used_ms"] / 10


NAMES = (b"never run %d" % number for number in itertools.count())
OTHER_WORK = {
    "reloads": lambda cluster, app: (cluster.reload(), app.execute("")),
    "parse messages": lambda _, app: app.pgconn.prepare(next(NAMES), SLOW_TO_PARSE.encode()),
    "free statements": lambda _, app: app.execute("SHOW ALL"),
}


@pytest.mark.parametrize("work", OTHER_WORK.values(), ids=OTHER_WORK)
def test_work_of_no_statement_is_not_charged_to_the_next(cluster, app, work):
    others = [{"budget": "b", "tags": {"tenant": number}} for number in range(3000)]
    cluster.set_policy([budget()], [RULE, *others])
    app.execute(TAGGED)
    before = kernel_cpu_ms(app.info.backend_pid)
    while (spent := kernel_cpu_ms(app.info.backend_pid) - before) < 300:
        work(cluster, app)
    app.execute(TAGGED, binary=True)
    assert cluster.budget("b")["used_ms"] < spent / 10


def test_the_commit_of_an_unbudgeted_write_is_not_charged_to_a_reader(cluster, app):
    before = kernel_cpu_ms(app.info.backend_pid)
    for statement in ("BEGIN", TAGGED, "INSERT INTO deferred VALUES (1)", "COMMIT", TAGGED):
        app.execute(statement)
    spent = kernel_cpu_ms(app.info.backend_pid) - before
    assert cluster.budget("b")["used_ms"] < spent / 10


def test_lowering_the_share_under_a_running_statement_adds_no_debt(cluster):
    govern(cluster, server_share=100)
    with hold_slot(cluster, TAG):
        govern(cluster, **SLOW_DRAIN)
        # By the old rate, this much would have drained.
        cluster.sql("SELECT pg_sleep(0.3)")
    assert debt(cluster) <= cluster.budget("b")["used_ms"] + 0.01


def test_a_wall_budget_is_charged_the_elapsed_time_of_a_commit(cluster, app):
    app.execute("""
        CREATE TABLE late (n int);
        CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN PERFORM pg_sleep(0.3); RETURN NEW; END $$;
        CREATE CONSTRAINT TRIGGER linger AFTER INSERT ON late INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION linger()
    """)
    govern(cluster, measure="wall")
    app.execute(f"BEGIN; INSERT INTO late VALUES (1) {TAG}")
    cluster.sql("SELECT pg_sleep(1)")
    before = cluster.budget("b")["used_ms"]
    commit = Background(app, "COMMIT")
    commit.result()
    assert 300 <= cluster.budget("b")["used_ms"] - before <= commit.elapsed * 1000 + 50
