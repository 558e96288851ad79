"""When the guard steps in, when it lets go, and whose wishes come before its own."""

from dataclasses import replace

import psycopg
import pytest

from pg_test.docs.examples import Reader
from pg_test.harness import Background, Cluster, rows, scalar, wait_until

from .callers import ENFORCE, ROWS, SETTINGS, Caller, set_up
from .flips import BY_NAME

GOOD, BAD = "orders_account_idx", "Index Scan using orders_pkey"
PAGE = BY_NAME["wrong_index"]
#: By the bad plan, it calls a function on another account's order, and that never ends.
ENDLESS = replace(
    PAGE,
    name="endless",
    schema=PAGE.schema
    + """CREATE FUNCTION {s}.spin(account int, wanted int) RETURNS bool LANGUAGE plpgsql COST 0.01
        AS $$ BEGIN WHILE account <> wanted LOOP END LOOP; RETURN true; END $$;""",
    template="SELECT note FROM {s}.orders WHERE {s}.spin(account, %(n)s) AND account = %(n)s"
    " ORDER BY id LIMIT 20",
)
#: With `test.fail` on, estimating its condition raises an error while a scan is being forced.
FAILING = replace(
    PAGE,
    name="failing",
    schema=PAGE.schema
    + """CREATE FUNCTION {s}.same(n int) RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN
        IF current_setting('test.fail', true) = 'on'
            AND 'off' IN (current_setting('enable_bitmapscan'), current_setting('enable_indexscan'))
        THEN RAISE division_by_zero USING COLUMN = 'mine'; END IF; RETURN n; END $$;""",
    template="SELECT max(note) FROM generate_series(%(n)s, %(n)s) a"
    " JOIN {s}.orders ON account = a + {s}.same(0)",
    change=BY_NAME["bitmap_or"].change,
)
COPIES = (
    "let_go",
    "warned",
    "own_settings",
    "switched",
    "lost_index",
    "lost_table",
    "reindexed",
    "cursors",
    "exempt",
)
FLIPS = (
    *(replace(PAGE, name=name) for name in COPIES),
    BY_NAME["prepared"],
    BY_NAME["partitions"],
    ENDLESS,
    FAILING,
)


@pytest.fixture(scope="module")
def callers():
    with Cluster(SETTINGS) as cluster:
        yield set_up(cluster, FLIPS)
        assert cluster.status()["faults"] == 0


def test_the_view_of_a_usual_plan(callers):
    row = callers["let_go"].row()
    assert (
        row["query"] == "SELECT note FROM let_go.orders WHERE account = $1::int ORDER BY id LIMIT ?"
    )
    assert (row["username"], row["database"], row["state"]) == ("app", "postgres", "usual")
    assert row["usual_plan"].endswith("Scan using orders_account_idx on orders")
    assert row["usual_ms"] > 0
    assert row["regressed_ms"] is row["regressed_plan"] is None


def test_it_lets_go_when_the_planner_is_right_again(callers):
    caller = callers["let_go"]
    restored = caller.flip_and_restore()
    assert restored["regressed_plan"] == "Index Scan using orders_pkey on orders"
    incident = wait_until(lambda: caller.call() and caller.cluster.view("incidents", kind="plans"))[
        0
    ]
    for fact in (
        restored["usual_plan"],
        restored["regressed_plan"],
        "let_go.orders at 20",
        " ms of CPU",
    ):
        assert fact in incident["summary"]
    assert (incident["query"], incident["rule"]) == (
        restored["query"],
        {"query_id": restored["query_id"]},
    )
    caller.cluster.sql(
        "ALTER TABLE let_go.orders ALTER account RESET (n_distinct); ANALYZE let_go.orders"
    )
    assert caller.call_until("usual")["since"] > restored["since"]


def test_a_plan_is_judged_before_its_first_run_ends(callers):
    caller = callers["endless"]
    caller.flip.cause(caller.cluster, ROWS)
    query = caller.flip.query.replace("%(n)s", "%(n)s::int")
    stuck = Background(caller.cluster.connect(), query, {"n": "7"})
    wait_until(lambda: caller.state() == "restored", "the usual plan")
    assert len(caller.call(7)) == 4
    assert not stuck.done()
    stuck.connection.cancel()
    assert stuck.error().sqlstate == "57014"


def test_plans_that_other_connections_have_cached_are_replaced(callers):
    caller = callers["prepared"]
    idle = caller.cluster.connect(options="-c plan_cache_mode=force_generic_plan")
    idle.execute(f"PREPARE page(int) AS {caller.flip.query.replace('%(n)s', '$1::int')}")
    caller.flip.cause(caller.cluster, ROWS)
    assert BAD in str(rows(idle, "EXPLAIN EXECUTE page(7)"))
    caller.flip_and_restore()
    assert GOOD in str(rows(idle, "EXPLAIN EXECUTE page(7)"))


def test_a_sessions_own_settings_win(callers):
    caller = callers["own_settings"]
    caller.flip_and_restore()
    caller.connection.execute("SET enable_sort = off")
    assert BAD in caller.plan()
    caller.connection.execute("RESET enable_sort")
    assert GOOD in caller.plan()


def test_an_exempt_statement_keeps_the_planners_plan(callers):
    caller = callers["exempt"]
    caller.flip_and_restore()
    caller.cluster.set_policy([], [{"exempt": True, "tags": {"job": "raw"}}])
    assert caller.cluster.status()["config_error"] is None
    assert BAD in caller.plan(before="/*job='raw'*/ ")
    assert GOOD in caller.plan()
    caller.cluster.set_policy()


def test_the_page_shows_a_restored_plan(callers):
    with Reader(callers["exempt"].cluster, "docs/guards/plans.md") as reader:
        assert "restored" in [state for _, state, *_ in reader.psql()]


def test_a_cursor_keeps_the_planners_plan(callers):
    caller = callers["cursors"]
    caller.flip_and_restore()
    with caller.connection.transaction():
        caller.connection.execute(f"DECLARE c CURSOR FOR {caller.flip.query.replace('%(n)s', '7')}")
        caller.connection.execute("FETCH c")
        assert (
            caller.connection.execute(
                "UPDATE cursors.orders SET note = '' WHERE CURRENT OF c"
            ).rowcount
            == 1
        )


def test_an_error_in_the_second_planning_reaches_the_client_and_leaves_the_settings(callers):
    caller = callers["failing"]
    caller.flip_and_restore()
    caller.connection.execute("SET test.fail = on")
    with pytest.raises(psycopg.errors.DivisionByZero) as raised:
        caller.call()
    assert raised.value.diag.column_name == "mine"
    changed = """SELECT count(*) FROM pg_settings
        WHERE name ~ '^enable_|^client_min' AND setting <> reset_val"""
    assert scalar(caller.connection, changed) == 0
    caller.connection.execute("SET test.fail = off")
    assert GOOD in caller.plan()


def test_a_dropped_index_loses_only_the_outline(callers):
    caller = callers["lost_index"]
    caller.flip_and_restore()
    before = caller.call(7)
    caller.cluster.sql("DROP INDEX lost_index.orders_account_idx")
    assert caller.call(7) == before
    assert caller.row() is None
    caller.cluster.wait_for_log("which no longer fits")


def test_a_table_may_be_dropped_and_made_again(callers):
    caller = callers["lost_table"]
    caller.flip_and_restore()
    caller.cluster.sql("DROP SCHEMA lost_table CASCADE")
    caller.flip.create(caller.cluster, 400)
    assert len(caller.call(7)) == 4


def test_the_outline_outlasts_a_rebuilt_index(callers):
    caller = callers["reindexed"]
    caller.flip_and_restore()
    caller.cluster.sql("REINDEX TABLE CONCURRENTLY reindexed.orders")
    assert GOOD in caller.plan()


def test_partitions_may_come_and_go(callers):
    caller = callers["partitions"]
    caller.flip_and_restore()
    caller.cluster.sql(
        "DROP TABLE partitions.orders_0;"
        "CREATE TABLE partitions.early PARTITION OF partitions.orders FOR VALUES FROM (-9) TO (0)"
    )
    assert len(caller.call(7)) == 4
    assert "orders_1_account_idx" in caller.plan()


def test_the_off_switch_and_the_mode_take_back_cached_plans(callers):
    caller = callers["switched"]
    caller.flip_and_restore()
    connection = caller.cluster.connect(options="-c plan_cache_mode=force_generic_plan")
    connection.execute(f"PREPARE page(int) AS {caller.flip.query.replace('%(n)s', '$1::int')}")

    def uses(index):
        return index in str(rows(connection, "EXPLAIN EXECUTE page(7)"))

    assert uses(GOOD)
    caller.cluster.sql("SELECT traffic_control.disable()")
    assert BAD in caller.plan()
    wait_until(lambda: uses(BAD), "the planner's plan")
    caller.cluster.sql("SELECT traffic_control.enable()")
    caller.call_until("restored")
    assert uses(GOOD)


def test_in_warn_mode_it_only_reports(callers):
    caller = callers["warned"]
    cluster = caller.cluster
    cluster.configure({"traffic_control.protect": "warn"})
    heard = []
    caller.connection.add_notice_handler(heard.append)
    caller.flip.cause(cluster, ROWS)
    caller.call_until_logged("would have brought back the usual plan of query {id}")
    row = caller.call_until("regressed")
    assert row["regressed_ms"] >= 10 * row["usual_ms"]
    assert BAD in caller.plan()
    assert not heard

    cluster.configure(ENFORCE)
    caller.call_until("restored")


def test_a_plan_too_large_is_skipped_and_counted(callers):
    cluster = callers["let_go"].cluster
    [before] = cluster.view("plan_counts")
    query = " UNION ALL ".join(f"SELECT id FROM let_go.orders o{n} WHERE id = 1" for n in range(30))
    assert len(rows(cluster.connect(), query)) == 30
    assert cluster.view("plan_counts")[0]["too_large"] > before["too_large"]


def test_a_standby_looks_after_its_own_queries(callers):
    primary = callers["let_go"].cluster
    flip = replace(BY_NAME["prepared"], name="replica")
    flip.create(primary, ROWS)
    standby = primary.standby()
    caller = Caller(standby, flip)
    caller.call_until("usual")
    flip.cause(primary, ROWS)
    caller.call_until_logged("brought back the usual plan of query {id}")
    assert GOOD in caller.plan()
