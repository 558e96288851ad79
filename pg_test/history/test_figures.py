"""`history()`: who was busy, and what they waited for."""

import psycopg
import pytest

from pg_test.docs.examples import Reader
from pg_test.harness import Background, refusal, rows, wait_until
from pg_test.history.records import history, now, recorded
from pg_test.protect.locks import ROW, create_table, holding, waiting


def test_statements_are_counted_in_every_dimension_without_a_rule(cluster):
    cluster.sql("CREATE TABLE counted (secret text); ALTER TABLE counted OWNER TO app")
    client = cluster.connect(application_name="counter")
    work = "INSERT INTO counted SELECT 'hunter2' || n FROM generate_series(1, 20000) n"
    for _ in range(3):
        client.execute(f"{work} /*job='count''ed',request_id=1*/")
    row = recorded(cluster, "application_name", "counter", statements=3)
    [usage] = cluster.view("usage", kind="application_name", value="counter")
    assert (row["statements"], row["rule"]) == (3, {"application_name": "counter"})
    assert row["wal_bytes"] == pytest.approx(usage["wal_bytes"], rel=0.01)
    assert row["cpu_ms"] == pytest.approx(usage["used_ms"], rel=0.1)

    [query] = [
        it for it in history(cluster, "query_id").values() if "INTO counted" in str(it["query"])
    ]
    assert query["query"] == "INSERT INTO counted SELECT ? || n FROM generate_series(?, ?) n"
    assert (query["statements"], query["rule"]) == (3, {"query_id": query["value"]})
    assert history(cluster, "tags.job")["count'ed"]["rule"] == {"tags": {"job": "count'ed"}}
    assert "job=count'ed" in history(cluster, "tag")
    assert not history(cluster, "tags.request_id")
    for by, value in {
        "username": "app",
        "database": "postgres",
        "remote_address": "127.0.0.1",
    }.items():
        assert history(cluster, by)[value]["statements"] >= 3
    for path in (cluster.data_directory / "traffic_control").iterdir():
        assert b"hunter2" not in path.read_bytes()


def test_a_running_statement_shows_its_cpu_and_is_counted_once(cluster):
    client = cluster.connect(application_name="spinner")
    hog = Background(client, "SELECT count(*) FROM (SELECT generate_series(1, 1e10)) hog")
    assert recorded(cluster, "application_name", "spinner", cpu_ms=300)["statements"] == 0
    client.cancel()
    hog.error()
    row = recorded(cluster, "application_name", "spinner", statements=1)
    [usage] = cluster.view("usage", kind="application_name", value="spinner")
    assert row["cpu_ms"] == pytest.approx(usage["used_ms"], rel=0.1)


def test_waits_and_the_head_of_their_chain(cluster):
    create_table(cluster)
    head = holding(cluster, f"{ROW} /*route=forgetful*/", application_name="idler")
    waiters = [waiting(cluster, f"{ROW} /*route=victim*/") for _ in range(3)]
    pid = str(head.info.backend_pid)
    blocker = recorded(cluster, "blocker", pid, peak_sessions=3)
    assert blocker["rule"] == {"username": "app", "application_name": "idler"}
    assert blocker["query"] == "UPDATE t SET n = n + ? WHERE id = ?"

    steps = "SELECT * FROM traffic_control.history(%s, by => 'tags.route', step => '1 s')"
    since = cluster.scalar("SELECT date_trunc('second', clock_timestamp()) + interval '1 s'")
    victims, idler = wait_until(lambda: cluster.sql(steps, [since]))[:2]
    assert (victims["time"], victims["value"], victims["sessions"]) == (since, "victim", 3)
    assert victims["waits"] == {"Lock:transactionid": 1, "Lock:tuple": 2}
    assert (idler["value"], idler["waits"]) == ("forgetful", {"idle in transaction": 1})
    assert history(cluster, "wait", since)["Lock:tuple"]["peak_sessions"] == 2
    assert list(history(cluster, "blocker", since)) == [pid]
    head.close()
    for waiter in waiters:
        waiter.result()


def test_refusals_stops_and_pauses(cluster):
    limits = {
        "shut": {"max_concurrency": 0},
        "cut": {"cancel_after": "20ms"},
        "slow": {"server_share": 0.1},
    }
    cluster.set_policy(
        [{"name": name, "mode": "enforce", "refusal_delay": 0, **limits[name]} for name in limits],
        [{"budget": name, "tags": {"fate": name}} for name in limits],
    )
    client, endless = cluster.connect(), "SELECT count(*) FROM (SELECT generate_series(1, 1e9)) s"
    for _ in range(5):
        refusal(client, "SELECT 1 /*fate=shut*/")
    with pytest.raises(psycopg.errors.QueryCanceled):
        client.execute(f"{endless} /*fate=cut*/")
    Background(client, f"{endless} /*fate=slow*/")
    assert "TrafficControl:paused" in recorded(cluster, "tags.fate", "slow", paused_ms=100)["waits"]
    fates = history(cluster, "tags.fate")
    assert [(fates[it]["refused"], fates[it]["stopped"]) for it in limits] == [
        (5, 0),
        (0, 1),
        (0, 0),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("by => 'route'", 'grouped by "route".*tags.KEY'),
        ("step => '0'", "whole number of seconds"),
        ("step => '1.5 s'", "whole number of seconds"),
        ("now(), now() - interval '1 s'", "since must not be later"),
    ],
)
def test_bad_arguments(cluster, arguments, message):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=message):
        cluster.sql(f"SELECT * FROM traffic_control.history({arguments})")


def test_any_range_can_be_asked_for(cluster):
    wait_until(lambda: cluster.sql("SELECT pg_sleep(0.01)") and history(cluster, "query_id"))
    count = "SELECT count(*) FROM traffic_control.history(%s, %s, step => %s)"
    assert cluster.scalar(count, ["-infinity", "infinity", None]) > 0
    assert cluster.scalar(count, ["4000-01-01 BC", "294000-01-01", "1 s"]) > 0
    for bounds in (["infinity", "infinity"], [None, "-infinity"], [now(cluster)] * 2):
        cluster.scalar(count, [*bounds, "1000 years"])
    assert cluster.scalar(count, ["2000-01-01", "2000-01-02", None]) == 0


def test_who_may_read_it(cluster):
    cluster.connect().execute("SELECT pg_sleep(0.01), pi() AS private_name")
    texts = "SELECT query FROM traffic_control.history()"
    wait_until(lambda: "private_name" in str(cluster.sql(texts)))
    cluster.sql("CREATE ROLE watcher LOGIN IN ROLE pg_monitor; CREATE ROLE granted LOGIN")
    cluster.sql("GRANT EXECUTE ON FUNCTION traffic_control.history TO granted")
    assert "private_name" in str(rows(cluster.connect("watcher"), texts))
    hidden = str(rows(cluster.connect("granted"), texts))
    assert "private_name" not in hidden
    assert "<insufficient privilege>" in hidden
    for source in ("history()", "incidents", "changes"):
        rows(cluster.connect("watcher"), f"SELECT * FROM traffic_control.{source}")
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            cluster.connect().execute(f"SELECT * FROM traffic_control.{source}")


def test_the_page(cluster):
    with Reader(cluster, "docs/history.md") as reader:
        for _ in range(3):
            reader.psql()
