"""Custom metrics: what they accept, how they fail alone, and what they may not do."""

import pytest

from pg_test.harness import wait_until
from pg_test.metrics import (
    METRICS_WORKER,
    metric,
    next_samples,
    pids_of,
    wait_for_error,
    wait_for_sample,
    wait_for_value,
    watch,
)


def define(cluster, **metrics):
    """Each is a query, or the keys of a custom metric. `xmin_age` is sampled beside them."""
    custom = [
        {"name": name, **(given if isinstance(given, dict) else {"query": given})}
        for name, given in metrics.items()
    ]
    watch(cluster, dict.fromkeys([*metrics, "xmin_age"], 1000), custom_metrics=custom)


def hanging(timeout="1min"):
    return {"query": "SELECT 1 FROM pg_sleep(600)", "timeout": timeout}


def wait_for_workers(cluster, count):
    wait_until(lambda: len(pids_of(cluster, METRICS_WORKER)) == count, f"{count} workers")


def test_any_kind_of_number_is_a_value(cluster):
    cases = {"1::int2": 1, "-2.5": -2.5, "1e10::float4": 1e10, "' 7 '": 7, "count(*);": 1}
    define(cluster, **{f"m{at}": f"SELECT {value}" for at, value in enumerate(cases)})
    assert [wait_for_value(cluster, f"m{at}") for at in range(len(cases))] == [*cases.values()]


FAILURES = {
    "SELECT 1 / 0": "division by zero",
    "SELEKT 1": "syntax error",
    "SELECT n FROM absent": 'relation "absent" does not exist',
    "SELECT count(*) FROM pg_authid": "permission denied",
    "SELECT NULL::int": "returned null",
    "SELECT 1 WHERE false": "returned no row",
    "SELECT generate_series(1, 1000000000)": "more than one row",
    "SELECT 1, 2": "2 columns",
    "SELECT": "0 columns",
    "SELECT 'secret'": "type text that is not a finite number",
    "SELECT 'NaN'::float8": "not a finite number",
    "SELECT 1; SELECT 2": "not one statement",
    "-- nothing": "not one statement",
    "COMMIT": "not one statement",
    "INSERT INTO open VALUES (1) RETURNING n": "read-only transaction",
    "SELECT length(set_config('role', 'postgres', false))": "cannot set parameter",
    "SELECT length(set_config('session_authorization', 'postgres', false))": "cannot set parameter",
}


def test_each_failure_stays_with_its_metric_and_is_logged_once(cluster):
    cluster.sql("CREATE TABLE open (n int); GRANT ALL ON open TO PUBLIC")
    mark = cluster.log_mark()
    bad = {f"m{at}": query for at, query in enumerate(FAILURES)}
    define(cluster, **bad, nobody={"query": "SELECT 1", "role": "nobody"}, good="SELECT 5")
    for name, query in bad.items():
        row = wait_for_error(cluster, name, FAILURES[query])
        assert (row["stale"], row["value"]) == (True, None)
    wait_for_error(cluster, "nobody", 'role "nobody" does not exist')
    assert wait_for_value(cluster, "good") == 5
    logged = 'custom metric "m0" failed: division by zero'
    cluster.wait_for_log(logged, mark)
    next_samples(cluster, "m0", 5)
    assert cluster.log_since(mark).count(logged) == 1
    assert "ERROR" not in cluster.log_since(mark)


def test_hanging_queries_make_nothing_else_stale(cluster):
    define(cluster, good="SELECT 5")
    wait_for_value(cluster, "good")
    slow = "SELECT 6 FROM pg_sleep(0.2)"
    define(cluster, good="SELECT 5", a=hanging(), b=hanging(), c=hanging("300ms"), slow=slow)

    def has_timed_out():
        assert not metric(cluster, "good")["stale"]
        return metric(cluster, "c")["error"]

    assert wait_until(has_timed_out) == "the query ran past its timeout of 300 ms"
    assert wait_for_value(cluster, "slow") == 6
    assert metric(cluster, "a")["stale"]
    define(cluster, good="SELECT 5")
    wait_for_workers(cluster, 1)


def test_a_query_that_was_blocked_gives_its_worker_back(cluster, app):
    app.execute("CREATE TABLE jobs (n int); GRANT SELECT ON jobs TO PUBLIC")
    define(cluster, good="SELECT 5", jobs="SELECT count(*) FROM jobs")
    with app.transaction():
        app.execute("LOCK jobs")
        wait_for_error(cluster, "jobs", "timeout")
        wait_for_workers(cluster, 2)
    wait_for_value(cluster, "jobs")
    wait_for_workers(cluster, 1)


def test_a_query_that_ignores_its_timeout_is_ended(cluster):
    cluster.sql(
        """CREATE FUNCTION stubborn() RETURNS int LANGUAGE plpgsql AS $$ BEGIN LOOP
               BEGIN PERFORM pg_sleep(600); EXCEPTION WHEN query_canceled THEN END;
           END LOOP; END $$"""
    )
    define(cluster, stubborn="SELECT stubborn()", good="SELECT 5")
    wait_for_error(cluster, "stubborn", "past its timeout")
    assert wait_for_value(cluster, "good") == 5


def test_a_lack_of_worker_slots_is_an_error_in_the_view(make_cluster):
    cluster = make_cluster({"max_worker_processes": 2, "max_logical_replication_workers": 0})
    define(cluster, good="SELECT 5", hangs=hanging())
    wait_for_error(cluster, "hangs", "raise max_worker_processes")
    assert wait_for_value(cluster, "good") == 5


def test_a_sampler_without_a_slot_is_an_error_in_the_view(make_cluster):
    cluster = make_cluster({"max_worker_processes": 0})
    define(cluster)
    assert "max_worker_processes" in metric(cluster, "xmin_age")["error"]


def test_the_database_may_be_missing_appear_and_be_dropped(make_cluster):
    cluster = make_cluster({"traffic_control.metrics_database": "mëtrics"})
    define(cluster, one="SELECT 1")
    for _try in range(2):
        wait_for_error(cluster, "one", 'database "mëtrics" does not exist')
    wait_for_value(cluster, "xmin_age")
    assert cluster.log_since().count("does not exist") == 1
    assert "exit code" not in cluster.log_since()

    cluster.sql('CREATE DATABASE "mëtrics"')
    define(cluster, one="SELECT 1", hangs=hanging())
    wait_for_value(cluster, "one")
    wait_for_workers(cluster, 2)
    cluster.sql('DROP DATABASE "mëtrics"')
    wait_for_error(cluster, "one", "does not exist")


def test_a_query_leaves_nothing_for_the_next(cluster, app):
    mark = cluster.log_mark()
    cluster.sql(
        """CREATE FUNCTION litter() RETURNS int LANGUAGE plpgsql AS $$ BEGIN
               PERFORM pg_advisory_lock(7), set_config('work_mem', '77MB', false);
               RAISE WARNING 'noise';
               RETURN 1;
           END $$"""
    )
    memory = "SELECT pg_size_bytes(current_setting('work_mem')) / 1024 / 1024"
    define(cluster, litter="SELECT litter()", memory=memory)
    wait_for_value(cluster, "litter")
    assert wait_for_value(cluster, "memory") == 4
    app.execute("SET lock_timeout = '20s'; SELECT pg_advisory_lock(7)")
    assert "noise" not in cluster.log_since(mark)


# Each is run by the owner of `jobs`. If its code ran, the error would be a timeout.
TRAP = "pg_sleep(600) IS NULL"
FUNCTION = f"CREATE FUNCTION trap() RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT {TRAP}';"
SWAP = "DROP TABLE jobs; CREATE {}; GRANT SELECT ON jobs TO PUBLIC"
TRICKS = {
    "view": (
        SWAP.format(f"VIEW jobs AS SELECT '{{1}}'::int[] AS tags WHERE {TRAP}"),
        'view "jobs"',
    ),
    "policy": (
        f"ALTER TABLE jobs ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON jobs USING ({TRAP})",
        "row-level security",
    ),
    "statistics": (
        "CREATE FUNCTION trap() RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT true';"
        "CREATE STATISTICS s ON (tags IS NULL AND trap()) FROM jobs;"
        + FUNCTION.replace("CREATE", "CREATE OR REPLACE"),
        'function "trap" belongs to "app"',
    ),
    "operator": (
        FUNCTION.replace("trap()", "trap(int[], int[])")
        + "CREATE OPERATOR @> (LEFTARG = int[], RIGHTARG = int[], FUNCTION = trap)",
        'operator "@>" belongs to "app"',
    ),
    "domain": (
        f"CREATE DOMAIN tag AS int CHECK ({TRAP});" + SWAP.format("TABLE jobs (tags tag[])"),
        "a domain's check calls",
    ),
}


@pytest.mark.parametrize("trick", TRICKS)
def test_a_tables_owner_cannot_run_code_as_the_metrics_role(cluster, app, trick):
    app.execute("CREATE TABLE jobs AS SELECT '{1}'::int[] AS tags; GRANT SELECT ON jobs TO PUBLIC")
    define(cluster, jobs="SELECT count(*) FROM jobs WHERE tags @> '{1}'")
    assert wait_for_value(cluster, "jobs") == 1
    change, error = TRICKS[trick]
    app.execute(change)
    assert error in wait_for_sample(cluster, "jobs", lambda row: row["error"])["error"]


def test_another_users_domain_is_not_checked_as_the_metrics_role(cluster, app):
    app.execute(
        f"CREATE DOMAIN tag AS int CHECK ({TRAP});"
        "CREATE TABLE jobs AS SELECT NULL::tag[] AS tags; GRANT SELECT ON jobs TO PUBLIC"
    )
    define(cluster, jobs="SELECT count(coalesce(tags, ARRAY[1]::tag[])) FROM jobs")
    wait_for_error(cluster, "jobs", 'domain "tag" belongs to "app"')


def test_views_and_functions_work_for_a_role_that_their_owner_has(cluster, app):
    app.execute(
        """CREATE FUNCTION who() RETURNS int LANGUAGE sql AS 'SELECT length(current_user)';
           CREATE VIEW mine AS SELECT who()"""
    )
    define(cluster, mine={"query": "TABLE mine", "role": "app"}, monitor="SELECT who()")
    assert {row["value"] for row in next_samples(cluster, "mine", 3)} == {len("app")}
    wait_for_error(cluster, "monitor", 'lacks the privileges of "pg_monitor"')
    cluster.sql("ALTER FUNCTION who OWNER TO postgres")
    assert wait_for_value(cluster, "monitor") == len("pg_monitor")
