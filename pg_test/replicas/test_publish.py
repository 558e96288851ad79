"""publish() and throttle(everywhere => true), on one server."""

import json
from pathlib import Path

import psycopg
import pytest
from psycopg import errors

from pg_test.harness import SUPERUSER, Background, notices, refusal, scalar, wait_until

from .publishing import FOLLOWERS, closing, publish, refuses, wait_for_error, wait_for_version

TABLE = "traffic_control.published_versions"
EVERYWHERE = "SELECT traffic_control.throttle(%s, %s, '1 hour', everywhere => true)"


@pytest.fixture
def server(make_cluster):
    return make_cluster()


def throttle_everywhere(server, job, **keys):
    budget = json.dumps({"max_concurrency": 0, "refusal_delay": 0, **keys})
    return server.scalar(EVERYWHERE, [json.dumps({"tags": {"job": job}}), budget])


def test_making_the_table_says_nothing_to_the_client(server):
    said = notices(server.admin)
    publish(server, "{}")
    assert said == []


def test_it_is_replaced_and_cleared_and_leaves_throttles_alone(server):
    app, loaded_at = server.connect(), server.scalar("SELECT pg_conf_load_time()")
    assert server.view("published") == []
    commented = f"// reports\n{closing('report')}"
    wait_for_version(publish(server, commented), server)
    refusal(app, "SELECT 1 /*job=report*/")
    assert {row["source"] for row in server.view("budgets") + server.view("rules")} == {"published"}

    name = throttle_everywhere(server, "export")
    wait_for_version(publish(server, closing("mail")), server)
    assert [refuses(server, job) for job in ("report", "mail", "export")] == [False, True, True]
    wait_for_version(server.scalar("SELECT traffic_control.publish(jsonb_build_object())"), server)
    assert [row["name"] for row in server.view("budgets")] == [name] == ["everywhere_1"]
    server.sql("SELECT traffic_control.unthrottle(%s)", [name])
    wait_for_version(5, server)
    assert server.view("budgets") == server.view("rules") == []

    history = server.view("published")
    assert [(row["version"], row["published_by"]) for row in history] == [
        (version, SUPERUSER) for version in range(1, 6)
    ]
    assert (history[0]["policy"], history[0]["throttles"]) == (commented, None)
    assert loaded_at < history[0]["published_at"] < server.scalar("SELECT now()")
    assert server.scalar("SELECT pg_conf_load_time()") == loaded_at, "it needs no reload"


def test_it_commits_and_rolls_back_like_data(make_cluster):
    server = make_cluster({"max_prepared_transactions": 1})
    writer = server.connect_superuser()
    call = "SELECT traffic_control.publish(%s)"
    with writer.transaction(force_rollback=True):
        writer.execute(call, [closing("undone")])
    writer.execute("BEGIN")
    writer.execute(call, [closing("report")])
    writer.execute("PREPARE TRANSACTION 'first'")
    second = Background(
        server.connect_superuser(), EVERYWHERE, ['{"tags": {"job": "x"}}', '{"name": "x"}']
    )
    wait_until(lambda: server.sql("SELECT pid FROM pg_locks WHERE NOT granted"), "a wait")
    assert server.status()["published_version"] is None
    writer.execute("COMMIT PREPARED 'first'")
    second.result()
    wait_for_version(2, server)
    assert sorted(row["name"] for row in server.view("budgets")) == ["report", "x"]


def test_everywhere_can_be_named_after_any_other_arguments(server):
    rule = """'{"username": "x"}'"""
    calls = [
        f"SELECT traffic_control.throttle({rule}{cast}{rest}, everywhere => true)"
        for cast in ("", "::jsonb")
        for rest in ("", """, '{"priority": "low"}'""", ", duration => '1 hour'")
    ]
    names = {server.scalar(call) for call in calls}
    wait_for_version(len(calls), server)
    assert {
        row["name"] for row in server.view("budgets", source="published", priority="low")
    } == names
    assert all(row["expires_at"] for row in server.view("rules"))


def test_a_throttle_can_be_lifted_before_it_is_in_force(server):
    with server.admin.transaction():
        server.sql("SELECT traffic_control.unthrottle(%s)", [throttle_everywhere(server, "x")])
    wait_for_version(2, server)
    assert server.view("budgets") == []


def test_a_bad_policy_is_refused_with_its_cause(server):
    throttle_everywhere(server, "x", name="incident")
    for policy, cause in (
        ('{"budgets": [', "invalid JSON at line 1"),
        (closing("b", server_shar=1), "server_share"),
        (closing("b", thresholds={"replicaton_lag": "1s"}), "replication_lag"),
        ('{"rules": [{"budget": "typo"}]}', "typo"),
        (closing("incident"), "a published throttle"),
        (" ", "empty"),
        (None, "must not be null"),
    ):
        with pytest.raises(errors.InvalidParameterValue, match=cause):
            publish(server, policy)
    with pytest.raises(errors.UndefinedObject):
        server.sql("SELECT traffic_control.unthrottle('typo')")
    assert [row["version"] for row in server.view("published")] == [1]


def test_a_servers_own_budget_hides_a_published_one(server):
    server.set_policy([{"name": "report", "mode": "enforce", "max_concurrency": 5}])
    said = notices(server.admin)
    wait_for_version(publish(server, closing("report")), server)
    hides = 'own budget "report" hides the published one'
    assert hides in said[0]["message_primary"]
    assert hides in server.status()["config_warning"]
    assert not refuses(server, "report")
    assert server.view("budgets", name="report", source="budgets", admitted=1)
    server.set_policy()
    assert refuses(server, "report")
    own = '{"name": "report"}'
    for check in (f"validate('{own}', '')", f"""validate_policy('{{"budgets": {own}}}')"""):
        assert server.sql(f"SELECT * FROM traffic_control.{check}") == []
    assert server.status()["config_warning"] is None


def test_the_last_20_versions_are_kept(server):
    for number in range(25):
        publish(server, closing(f"job{number}"))
    assert [row["version"] for row in server.view("published")] == list(range(6, 26))
    wait_for_version(25, server)
    server.sql("SELECT traffic_control.publish(policy) FROM traffic_control.published LIMIT 1")
    wait_for_version(26, server)
    assert [row["name"] for row in server.view("budgets")] == ["job5"]


def test_only_a_superuser_changes_it_and_only_readers_of_settings_see_it(server):
    server.sql("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app")
    name = throttle_everywhere(server, "x")
    wait_for_version(1, server)
    server.sql(
        "CREATE ROLE mighty LOGIN BYPASSRLS IN ROLE pg_write_all_data, pg_read_all_data;"
        "CREATE ROLE reader LOGIN IN ROLE pg_read_all_data;"
        "CREATE ROLE settings LOGIN IN ROLE pg_read_all_settings;"
        "GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA traffic_control TO mighty;"
        "GRANT ALTER SYSTEM ON PARAMETER traffic_control.throttles TO mighty;"
        "GRANT SET ON PARAMETER session_replication_role TO mighty;"
        f"GRANT TRUNCATE ON {TABLE} TO mighty"
    )
    mighty = server.connect("mighty", options="-c session_replication_role=replica")
    for statement in (
        "SELECT traffic_control.publish('{}')",
        "SELECT traffic_control.throttle('{}', '{}', NULL, everywhere => true)",
        f"SELECT traffic_control.unthrottle('{name}')",
        f"INSERT INTO {TABLE} VALUES (9, now(), '', '', '')",
        f"UPDATE {TABLE} SET throttles = ''",
        f"DELETE FROM {TABLE}",
        f"TRUNCATE {TABLE}",
    ):
        with pytest.raises(errors.InsufficientPrivilege, match="only a superuser"):
            mighty.execute(statement)
    for user, source in (("app", TABLE), ("reader", "traffic_control.published")):
        with pytest.raises(errors.InsufficientPrivilege):
            server.connect(user).execute(f"TABLE {source}")
    assert server.connect("reader").execute(f"TABLE {TABLE}").fetchall() == []
    assert scalar(server.connect("settings"), "SELECT version FROM traffic_control.published") == 1


def test_the_databases_owner_can_drop_it_but_neither_lift_nor_replace_the_policy(server):
    server.sql("ALTER ROLE app CREATEDB")
    server.sql("CREATE DATABASE policies OWNER app")
    server.set_policy(policy_database="policies")
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match='database "policies"'):
        publish(server, "{}")
    with server.connect_superuser("policies") as superuser:
        superuser.execute("CREATE EXTENSION traffic_control")
        superuser.execute("SELECT traffic_control.publish(%s)", [closing("report")])
    wait_for_version(1, server)

    owner = server.connect()
    owner.execute("DROP DATABASE policies")
    wait_for_error(server, 'database "policies" does not exist')
    owner.execute("CREATE DATABASE policies")
    wait_for_error(server, "is missing or empty")
    server.connect(dbname="policies").execute(
        f"CREATE SCHEMA traffic_control; CREATE TABLE {TABLE} AS"
        " SELECT 9::bigint AS version, '{}' AS policy, '' AS throttles"
    )
    wait_for_error(server, "does not belong to a superuser")
    assert refuses(server, "report")
    assert server.log_since().count("is missing or empty") == 1


def test_there_is_a_worker_only_while_there_is_a_table(server):
    wait_until(lambda: not server.sql(FOLLOWERS), "the first look to end")
    wait_for_version(publish(server, closing("report")), server)
    [follower] = server.sql(FOLLOWERS)
    idle = "SELECT backend_xmin IS NULL AND xact_start IS NULL FROM pg_stat_activity WHERE pid = %s"
    wait_until(lambda: server.scalar(idle, [follower["pid"]]), "it to hold no snapshot")
    server.sql("SELECT pg_terminate_backend(%s)", [follower["pid"]])
    wait_for_version(publish(server, "{}"), server)
    server.sql(f"DROP TABLE {TABLE}")
    wait_for_version(None, server)
    wait_until(lambda: not server.sql(FOLLOWERS), "the follower to leave")
    assert server.status()["config_error"] is None
    assert list(server.data_directory.glob("traffic_control?*")) == []


def test_a_server_needs_no_such_database_until_it_publishes(make_cluster):
    server = make_cluster(
        {"traffic_control.policy_database": "absent", "log_min_messages": "debug1"}
    )
    server.wait_for_log('unregistering background worker "traffic_control follower"')
    assert server.status()["config_error"] is None
    assert "absent" not in server.log_since()


def test_without_a_free_worker_status_says_so(make_cluster):
    server = make_cluster({"max_worker_processes": 1, "max_logical_replication_workers": 0})
    publish(server, closing("report"))
    wait_for_error(server, "raise max_worker_processes")


def test_a_misspelt_setting_does_not_keep_it_out(server):
    server.write_settings({"work_mme": "1MB"})
    wait_for_version(publish(server, closing("report")), server)
    assert refuses(server, "report")


def test_text_stays_text_in_another_encoding(make_cluster):
    server = make_cluster(initdb_options=["--encoding=LATIN1"])
    name = "caf\u00e9 '$$ %s"
    policy = json.dumps({"budgets": [{"name": name}]}, ensure_ascii=False)
    server.sql("SET search_path = ''")
    wait_for_version(publish(server, policy), server)
    server.restart()
    assert [row["name"] for row in server.view("budgets")] == [name]
    assert server.view("published")[0]["policy"] == policy


def test_it_wakes_a_queue_and_keeps_counters(server):
    wait_for_version(
        publish(server, closing("report", max_concurrency=1, max_wait="10min")), server
    )
    holder = Background(server.connect(), "SELECT pg_sleep(600) /*job=report*/")
    server.wait_for_budget("report", running=1)
    waiter = Background(server.connect(), "SELECT 1 /*job=report*/")
    server.wait_for_budget("report", waiting=1)
    server.set_policy([{"name": "own"}])
    publish(server, closing("other", "report", max_concurrency=2))
    assert waiter.join() is None
    server.wait_for_budget("report", running=1, admitted=2)
    holder.connection.cancel()
    assert isinstance(holder.error(), psycopg.errors.QueryCanceled)


def test_a_new_connection_inherits_it_from_the_postmaster(server):
    def bytes_read_by_a_new_backend():
        with server.connect() as app:
            app.execute("SELECT 1")
            return int(Path(f"/proc/{app.info.backend_pid}/io").read_text().split()[1])

    wait_for_version(publish(server, closing("small")), server)
    before = min(bytes_read_by_a_new_backend() for _ in range(2))
    wait_for_version(publish(server, closing(*(f"{n:0100}" for n in range(5000)))), server)
    names = 5000 * 100
    assert bytes_read_by_a_new_backend() < before + names
