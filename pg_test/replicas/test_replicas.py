"""A published policy on standbys, and through restarts, promotions, dumps and upgrades."""

import os
import signal
from contextlib import closing as closed_after

import pytest
from psycopg import errors

from pg_test.harness import SUPERUSER, Server, attempt, wait_until
from pg_test.policy.test_no_free_connection import fill_connections

from .publishing import FOLLOWERS, closing, publish, refuses, wait_for_error, wait_for_version

# Leaves no slot for the follower, so that only the server's copy can be in force.
NO_FOLLOWER = {"max_worker_processes": 0}
THROTTLE = """SELECT traffic_control.throttle('{"tags": {"job": "export"}}',
              '{"max_concurrency": 0}', '1 hour', everywhere => %s)"""


@pytest.fixture
def primary(make_cluster):
    return make_cluster()


def test_it_reaches_a_standby_and_a_cascaded_one_and_outlives_the_primary(primary):
    standby = primary.standby()
    cascaded = standby.standby("cascaded")
    servers = (primary, standby, cascaded)
    wait_until(lambda: not any(s.sql(FOLLOWERS) for s in servers), "the first looks to end")
    publish(primary, closing("report"))
    name = primary.scalar(THROTTLE, [True])
    wait_for_version(2, *servers)
    assert all(refuses(server, job) for server in servers for job in ("report", "export"))
    assert len({server.status()["policy_hash"] for server in servers}) == 1
    assert cascaded.view("published") == primary.view("published")
    for statement in ("publish('{}')", f"unthrottle('{name}')"):
        with pytest.raises(errors.ReadOnlySqlTransaction, match="standby"):
            standby.sql(f"SELECT traffic_control.{statement}")

    primary.stop("immediate")
    standby.sql("SELECT pg_promote()")
    assert refuses(standby, "export")
    standby.sql("SELECT traffic_control.unthrottle(%s)", [name])
    wait_for_version(3, standby, cascaded)
    assert [refuses(cascaded, job) for job in ("report", "export")] == [True, False]


def test_a_standby_that_lags_shows_it_and_takes_its_own_throttle(primary):
    standby = primary.standby()
    wait_for_version(publish(primary, closing("report")), standby)
    standby.sql("SELECT pg_wal_replay_pause()")
    everywhere = primary.scalar(THROTTLE, [True])
    wait_for_version(2, primary)
    assert (standby.status()["published_version"], refuses(standby, "export")) == (1, False)
    own = standby.scalar(THROTTLE, [False])
    assert refuses(standby, "export")
    standby.sql("SELECT pg_wal_replay_resume()")
    wait_for_version(2, standby)
    assert {row["name"] for row in standby.view("budgets")} == {"report", own, everywhere}


def test_a_version_that_a_standby_cannot_use_leaves_the_last_good_one(primary):
    standby = primary.standby()
    metrics = [{"name": "backlog", "query": "SELECT 1"}]
    primary.set_policy(custom_metrics=metrics)
    wait_for_version(publish(primary, closing("report")), standby)
    publish(primary, closing("mail", thresholds={"backlog": 5}))
    primary.scalar(THROTTLE, [True])
    for _before_and_after_a_restart in range(2):
        wait_for_error(standby, 'version 3 cannot be used on this server: budget "mail": unknown')
        assert standby.status()["published_version"] == 1
        assert [refuses(standby, job) for job in ("report", "mail", "export")] == [
            True,
            False,
            True,
        ]
        standby.restart()
    standby.set_policy(custom_metrics=metrics)
    wait_for_version(3, standby)

    # What a newer library would have published.
    primary.sql(
        "INSERT INTO traffic_control.published_versions VALUES (4, now(), '', %s, '')",
        [closing("new", key_of_the_future=1)],
    )
    wait_for_error(standby, "key_of_the_future")
    assert refuses(standby, "mail")


def test_it_arrives_while_no_connection_is_free(make_cluster):
    primary = make_cluster({"max_connections": 8})
    standby = primary.standby()
    apps = [primary.connect(), standby.connect()]
    crowd = fill_connections(primary) + fill_connections(standby)
    crowd[0].execute("SELECT traffic_control.publish(%s)", [closing("report")])
    wait_until(lambda: all(attempt(app, "SELECT 1 /*job=report*/") for app in apps), "the rule")


def test_the_copy_is_in_force_from_the_first_connection(primary):
    wait_for_version(publish(primary, closing("report")), primary)
    [follower] = primary.sql(FOLLOWERS)
    primary.admin.close()
    mark = primary.log_mark()
    os.kill(follower["pid"], signal.SIGKILL)
    primary.wait_for_log("ready to accept connections", mark)
    assert refuses(primary, "report")

    primary.write_settings(NO_FOLLOWER)
    primary.restart("immediate")
    assert refuses(primary, "report")
    assert primary.status()["published_version"] == 1


def test_a_standby_that_crashed_does_not_open_on_an_older_version(primary):
    standby = primary.standby()
    wait_for_version(publish(primary, "{}"), standby)
    before = primary.scalar("SELECT pg_current_wal_insert_lsn()::text")
    wait_for_version(publish(primary, closing("report")), standby)
    opens_at = "SELECT min_recovery_end_lsn > %s::pg_lsn FROM pg_control_recovery()"
    assert standby.scalar(opens_at, [before])


def test_a_copy_that_cannot_be_written_or_read_loses_nothing(primary):
    (primary.data_directory / "traffic_control.published.tmp").mkdir()
    wait_for_version(publish(primary, closing("report")), primary)
    wait_for_error(primary, "would not be in force at a start")
    primary.set_policy([{"name": "own"}])
    assert refuses(primary, "report")

    (primary.data_directory / "traffic_control.published.tmp").rmdir()
    primary.write_file("traffic_control.published", "{")
    primary.restart()
    wait_for_version(1, primary)
    assert "is damaged" in primary.log_since()


def test_it_holds_up_no_replay(make_cluster):
    primary = make_cluster({"max_standby_streaming_delay": -1})
    primary.sql("CREATE DATABASE policies")
    standby = primary.standby()
    for server in (primary, standby):
        server.set_policy(policy_database="policies")
    with primary.connect_superuser("policies") as superuser:
        superuser.execute("CREATE EXTENSION traffic_control")
        for version, upkeep in enumerate(("VACUUM", "VACUUM FULL", "REINDEX TABLE"), 1):
            superuser.execute("SELECT traffic_control.publish(%s)", [closing("report")])
            wait_for_version(version, primary, standby)
            superuser.execute(f"{upkeep} traffic_control.published_versions")
    primary.sql("CREATE DATABASE copy TEMPLATE policies")
    primary.sql("DROP DATABASE policies")
    primary.wait_for_replay(standby)
    assert refuses(standby, "report")


@pytest.mark.parametrize("preload", [True, False], ids=["preloaded", "not preloaded"])
def test_it_survives_a_dump_and_a_restore(primary, make_cluster, preload):
    publish(primary, closing("report"))
    primary.scalar(THROTTLE, [True])
    dump = primary.run("pg_dump", user=SUPERUSER).stdout
    restored = make_cluster(preload=preload, create_extension=False)
    wait_until(lambda: not restored.sql(FOLLOWERS), "the first look to end")
    restored.run("psql", "-Xv", "ON_ERROR_STOP=1", stdin=dump, user=SUPERUSER)
    if not preload:
        restored.write_settings({"shared_preload_libraries": "traffic_control"})
        restored.restart()
    wait_for_version(2, restored)
    assert restored.view("published") == primary.view("published")
    assert [refuses(restored, job) for job in ("report", "export")] == [True, True]


def test_it_survives_pg_upgrade(primary):
    publish(primary, closing("report"))
    primary.stop()
    with closed_after(Server(primary.installation)) as new:
        new.installation.create_data_directory(new.data_directory)
        new.write_settings({"shared_preload_libraries": "traffic_control", "fsync": False})
        programs = ("-b", new.installation.bindir, "-B", new.installation.bindir)
        servers = ("-d", primary.data_directory, "-D", new.data_directory, "-p", str(primary.port))
        new.run("pg_upgrade", *programs, *servers, "-P", str(new.port), "-N", user=SUPERUSER)
        new.start()
        wait_until(
            lambda: "exceeded" in new.run("psql", "-X", stdin="SELECT 1 /*job=report*/").stderr,
            "the policy",
        )
