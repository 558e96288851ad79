"""Single-user mode and pg_upgrade govern nothing, whatever the policy says."""

import re
from contextlib import closing

import pytest

from pg_test.harness import DATABASE, SUPERUSER, Server, refusal
from pg_test.jobs import CLOSED

LOCKOUT = {
    "traffic_control.budgets": [
        {"name": "all", "mode": "enforce", **CLOSED},
        {"name": "watched", "thresholds": {"active_backends": 1, "one": 1}},
    ],
    "traffic_control.rules": [{"budget": "all", "username": SUPERUSER}, {"budget": "all"}],
    "traffic_control.custom_metrics": [{"name": "one", "query": "SELECT 1"}],
}


def single_user(cluster, *statements):
    options = ("--single", "-D", cluster.data_directory, DATABASE)
    result = cluster.run("postgres", *options, stdin="".join(f"{s}\n" for s in statements))
    assert not re.search("ERROR|WARNING", result.stderr), result.stderr
    return result.stdout


def test_single_user_mode_can_undo_a_lockout(make_cluster):
    cluster = make_cluster(LOCKOUT)
    refusal(cluster.connect_superuser(), "SELECT 1")
    cluster.stop()
    output = single_user(
        cluster,
        "CREATE TABLE repaired AS SELECT 42 AS answer",
        "VACUUM repaired",
        "SELECT name, admitted + refused AS seen FROM traffic_control.budgets WHERE name = 'all'",
        "SELECT count(*) FROM traffic_control.metrics, traffic_control.status",
        "SELECT traffic_control.wait('all', '10 ms')",
        "ALTER SYSTEM SET traffic_control.rules = '[]'",
    )
    assert 'name = "all"' in output
    assert 'seen = "0"' in output
    cluster.start()
    assert cluster.connect_superuser().execute("TABLE repaired").fetchall() == [(42,)]


def test_single_user_mode_can_remove_a_throttle(make_cluster):
    cluster = make_cluster()
    rule, budget = f'{{"username": "{SUPERUSER}"}}', '{"name": "oops", "max_concurrency": 0}'
    cluster.sql("SELECT traffic_control.throttle(%s, %s, NULL)", [rule, budget])
    cluster.stop()
    single_user(cluster, "SELECT traffic_control.unthrottle('oops')")
    cluster.start()
    assert cluster.view("budgets") == []


@pytest.mark.parametrize("preload", ["traffic_control", ""], ids=["preloaded", "not preloaded"])
def test_pg_upgrade(make_cluster, preload):
    old = make_cluster(LOCKOUT)
    old.sql("CREATE VIEW names AS SELECT name FROM traffic_control.budgets")
    old.sql("ALTER ROLE app SET traffic_control.tags = 'job=report'")
    old.sql("""SELECT traffic_control.throttle('{"role": "app"}', '{"name": "left behind"}')""")
    old.stop()
    with closing(Server(old.installation)) as new:
        new.installation.create_data_directory(new.data_directory)
        new.write_settings({"shared_preload_libraries": preload, "fsync": False, **LOCKOUT})
        programs = ("-b", old.installation.bindir, "-B", new.installation.bindir)
        servers = ("-d", old.data_directory, "-D", new.data_directory, "-p", str(old.port))
        new.run("pg_upgrade", *programs, *servers, "-P", str(new.port), "-N", user=SUPERUSER)

        new.write_settings({"shared_preload_libraries": "traffic_control"})
        new.start()
        script = "SHOW traffic_control.tags; SELECT 1;"
        as_app = new.run("psql", "-XAt", stdin=script)
        assert as_app.stdout == "job=report\n"
        assert 'budget "all" exceeded' in as_app.stderr
        script = "SET traffic_control.bypass = on; TABLE names;"
        assert new.run("psql", "-XAtq", stdin=script, user=SUPERUSER).stdout == "all\nwatched\n"
