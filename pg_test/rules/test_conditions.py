"""Lists, prefixes and `comment`, and what the rules view says of a rule."""

from pg_test.harness import attempt, notices, wait_until
from pg_test.one_budget import budget, govern


def forbid(cluster, **conditions):
    govern(cluster, {"budget": "b", **conditions}, max_concurrency=0)


def matches(connection, query="SELECT 1"):
    return attempt(connection, query) is not None


def test_a_list_of_names_and_prefixes(cluster):
    forbid(cluster, application_name=["psql", {"prefix": "Metabase"}])
    names = {"psql": True, "psql2": False, "Metabase v0.50 [a1]": True, "metabase": False}
    assert {name: matches(cluster.connect(application_name=name)) for name in names} == names


def test_a_prefix_of_an_id_is_checked_for_every_statement(cluster, app):
    forbid(cluster, tags={"trace": {"prefix": "aa"}})
    found = [matches(app, f"SELECT 1 /*trace='{digit * 32}'*/") for digit in "0a0a"]
    assert found == [False, True, False, True]


def test_an_empty_prefix_needs_the_tag_and_spares_superusers(cluster, app):
    forbid(cluster, tags={"job": {"prefix": ""}})
    assert matches(app, "SELECT 1 /*job='any'*/")
    assert not matches(app)
    assert not matches(cluster.connect_superuser(), "SELECT 1 /*job='any'*/")


def test_comment(cluster, app):
    forbid(cluster, comment=["OreTotals", {"prefix": "Metabase"}, f"id={'a' * 32}"])
    app.execute("PREPARE p AS /* OreTotals */ SELECT 1")
    texts = {
        "-- OreTotals \r\n\r\nSELECT 1": True,
        "-- OreTotalz \r\n\r\nSELECT 1": False,
        "/* a note */ SELECT 1 /*OreTotals*/": True,
        "SELECT '/*OreTotals*/'": False,
        "-- Metabase:: userID: 9\nSELECT 1": True,
        f"SELECT 1 /*id={'0' * 32}*/": False,
        f"SELECT 1 /*id={'a' * 32}*/": True,
        f"SELECT '{'x' * 10_000}' -- OreTotals": True,
        "EXECUTE p": True,
        "SELECT 1": False,
    }
    assert {text: matches(app, text) for text in texts} == texts
    assert matches(cluster.connect_superuser(), "/* OreTotals */ SELECT 1")


def test_warnings_name_probable_mistakes_and_disable_nothing(cluster, app):
    rules = [
        {"budget": "b", "application_name": "Metabase*", "description": "Dashboards"},
        {"budget": "b", "username": ["app", "analyts"], "database": "shop", "member_of": "staff"},
        {"budget": "idle", "role": "app"},
        {"budget": "b", "username": None, "tags": {"job": "b"}},
        {"budget": "b", "username": {"prefix": "nobody"}, "database": "postgres"},
    ]
    cluster.set_policy([budget(max_concurrency=0), {"name": "idle"}], rules)
    listed = cluster.view("rules")
    assert [row["description"] for row in listed] == ["Dashboards", None, None, None, None]
    assert {(row["active"], row["problem"]) for row in listed} == {(True, None)}
    assert [row["warning"] for row in listed] == [
        'application_name: the * in "Metabase*" is no wildcard; write {"prefix": "Metabase"}',
        'username: role "analyts" does not exist; member_of: role "staff" does not exist; '
        'database: database "shop" does not exist',
        'budget: "idle" has no limit, so it only counts',
        "username: null is no condition, so the rule matches whatever it is",
        None,
    ]
    assert matches(app, "SELECT 1 /*job='b'*/")
    cluster.sql("CREATE ROLE analyts; CREATE ROLE staff")
    assert cluster.view("rules")[1]["warning"] == 'database: database "shop" does not exist'


def test_validate_policy_warns_and_gives_no_row(cluster):
    admin = cluster.connect_superuser()
    heard = notices(admin)
    policy = '{"rules": {"exempt": true, "username": "nobody"}}'
    found = admin.execute("SELECT * FROM traffic_control.validate_policy(%s)", [policy])
    assert found.fetchall() == []
    assert [notice["message_primary"] for notice in heard] == [
        'Traffic Control: line 1, column 40: rule 1: username: role "nobody" does not exist'
    ]


def test_the_policy_hash_is_as_before_once_a_throttle_has_expired(cluster):
    forbid(cluster, username="other")
    before = cluster.status()["policy_hash"]
    throttle = "SELECT traffic_control.throttle(%s, '{\"max_concurrency\": 1}', %s)"
    cluster.sql(throttle, ['{"username": "app"}', "1.5 s"])
    during = cluster.status()["policy_hash"]
    assert during != before or not cluster.view("rules")[-1]["active"]
    wait_until(lambda: cluster.status()["policy_hash"] == before, "the hash to come back")
    cluster.sql(throttle, ['{"username": "app"}', "1 hour"])
    assert cluster.status()["policy_hash"] != before
