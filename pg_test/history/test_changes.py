"""The `changes` view."""

import json

from pg_test.harness import wait_until

THROTTLE = "SELECT traffic_control.throttle(%s, %s, %s)"
RULE = json.dumps({"tags": {"route": "search"}})


def changes(cluster):
    return [(row["what"], row["username"]) for row in cluster.view("changes")]


def test_each_change_is_listed_once_with_its_user_and_outlives_a_crash(make_cluster):
    cluster = make_cluster()
    cluster.sql("CREATE ROLE alice LOGIN SUPERUSER")
    alice = cluster.connect("alice")
    alice.execute(THROTTLE, [RULE, '{"name": "first", "max_concurrency": 3}', "1 hour"])
    alice.execute("SELECT traffic_control.unthrottle('first')")
    alice.execute("SELECT traffic_control.disable()")
    cluster.sql("SELECT traffic_control.enable()")
    cluster.set_policy([{"name": "reports"}], [{"budget": "reports", "username": "bi"}])
    cluster.reload()
    cluster.configure({"traffic_control.protect": "warn"})
    alice.execute(THROTTLE, [RULE, '{"name": "brief", "max_concurrency": 3}', "1 s"])
    expected = [
        *[(what, "alice") for what in ("throttle", "unthrottle", "disable")],
        *[("enable", "postgres"), ("policy", None), ("protect", None)],
        *[("throttle", "alice"), ("expire", None)],
    ]
    wait_until(lambda: len(changes(cluster)) >= len(expected))
    details = [row["detail"] for row in cluster.view("changes")]
    assert all(part in details[0] for part in ('"first"', "60 min", "search", "max_concurrency"))
    assert details[4] == 'Budgets added: "reports". Rules: 1 added, 0 removed.'
    assert "cpu=warn" in details[5]

    cluster.restart("immediate")
    wait_until(lambda: cluster.view("incidents", kind="crash"))
    assert changes(cluster) == expected
    cluster.write_settings({"traffic_control.rules": None})
    cluster.restart()
    wait_until(lambda: changes(cluster) == [*expected, ("policy", None)])


def test_what_is_published_is_listed_on_each_server_once_it_is_committed(make_cluster):
    primary = make_cluster()
    standby = primary.standby()
    publish = 'SELECT traffic_control.publish(\'{"budgets": [{"name": "%s"}]}\')'
    primary.sql(f"BEGIN; {publish % 'undone'}; ROLLBACK")
    primary.sql(publish % "kept")
    for server in (primary, standby):
        [row] = wait_until(lambda server=server: server.view("changes"))
        assert (row["what"], row["username"]) == ("policy", "postgres")
        assert row["detail"] == 'Budgets added: "kept". Published version 1.'
