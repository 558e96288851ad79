"""Real clients: each statement is admitted once, and a refusal is an ordinary error."""

import asyncio
import os
import subprocess
from pathlib import Path

import asyncpg
import psycopg
import pytest
from google.cloud.sqlcommenter import generate_sql_comment
from psycopg.errors import InsufficientResources

from pg_test.harness import DATABASE, USER, hold_slot, refusal, scalar
from pg_test.jobs import CLOSED, exceeded, last_tags, limit_jobs, record_tags

JDBC_DRIVER = Path(os.environ.get("JDBC_DRIVER", "/usr/share/java/postgresql.jar"))


@pytest.fixture(autouse=True)
def _jobs(cluster, app):
    app.execute("CREATE TABLE items (n int)")
    limit_jobs(
        cluster,
        open={"max_concurrency": 1},
        shut=CLOSED,
        warn={**CLOSED, "mode": "warn"},
        queue={"max_concurrency": 1, "max_wait": "1min"},
    )


def assert_counts(cluster, admitted, refused):
    cluster.wait_for_budget("open", admitted=admitted, refused=0, running=0)
    cluster.wait_for_budget("shut", admitted=0, refused=refused, running=0)


def test_psql(cluster):
    script = r"""
        \set VERBOSITY verbose
        SELECT 'one' /*job=open*/;
        /*job=shut*/ SELECT 'refused';
        SELECT 'refused' -- job=shut
        ;
        SELECT 'two' /*job=warn*/;
        \set FETCH_COUNT 2
        SELECT generate_series(1, 5) /*job=open*/;
        SELECT 'refused' /*job=shut*/;
    """
    result = cluster.run("psql", "-XAt", stdin=script)
    assert result.stdout.split() == ["one", "two", "1", "2", "3", "4", "5"]
    assert result.stderr.count(f"ERROR:  53000: {exceeded('shut')}\nDETAIL:  ") == 3
    assert result.stderr.count(f"WARNING:  01000: {exceeded('warn')}\n") == 1
    assert_counts(cluster, admitted=2, refused=3)


@pytest.mark.parametrize("protocol", ["simple", "extended", "prepared"])
def test_pgbench(cluster, protocol):
    def pgbench(job):
        script = f"\\set n random(1, 9)\nINSERT INTO items VALUES (:n) /*job={job}*/;\n"
        options = ("-n", "-f-", "-c4", "-t100", "-M", protocol)
        return cluster.run("pgbench", *options, stdin=script, check=False)

    assert "processed: 400/400" in pgbench("queue").stdout
    assert exceeded("shut") in pgbench("shut").stderr
    cluster.wait_for_budget("queue", admitted=400, refused=0, running=0, waiting=0)
    assert cluster.scalar("SELECT count(*) FROM items") == 400


def test_psycopg_prepared_statements_follow_a_reload(cluster, app):
    query = "SELECT %s::int /*job=open*/"
    for n in range(10):
        assert app.execute(query, [n], prepare=True, binary=True).fetchone() == (n,)
    assert_counts(cluster, admitted=10, refused=0)
    limit_jobs(cluster, open=CLOSED)
    with pytest.raises(InsufficientResources):
        app.execute(query, [1], prepare=True, binary=True)


def test_psycopg_pipeline(cluster, app):
    def send(*jobs):
        with app.pipeline():
            for job in jobs:
                app.execute(f"INSERT INTO items VALUES (%s) /*job={job}*/", [1])

    send(*["open"] * 50)
    with pytest.raises(InsufficientResources):
        send("open", "shut", "open")
    # As with any error, the pipeline's transaction is rolled back and its rest is skipped.
    assert scalar(app, "SELECT count(*) FROM items") == 50
    assert_counts(cluster, admitted=51, refused=1)


@pytest.mark.parametrize("withhold", [False, True])
def test_psycopg_server_side_cursor(cluster, app, withhold):
    with app.transaction(), app.cursor("numbers", withhold=withhold) as cursor:
        cursor.itersize = 7
        cursor.execute("SELECT generate_series(1, %s::int) /*job=open*/", [100])
        with hold_slot(cluster, "/*job=open*/"):
            assert sum(n for (n,) in cursor) == 5050
    with pytest.raises(InsufficientResources), app.transaction(), app.cursor("no") as cursor:
        cursor.execute("SELECT 1 /*job=shut*/")
    assert_counts(cluster, admitted=2, refused=1)


def test_psycopg_copy(cluster, app):
    with app.cursor().copy("COPY items FROM STDIN /*job=open*/") as copy:
        cluster.wait_for_budget("open", running=1)
        for n in range(100):
            copy.write_row([n])
    for source in ("items", "(TABLE items)"):
        with app.cursor().copy(f"COPY {source} TO STDOUT /*job=open*/") as copy:
            assert len(list(copy.rows())) == 100
    for refused in ("items FROM STDIN", "items TO STDOUT", "(TABLE items) TO STDOUT"):
        with pytest.raises(InsufficientResources):
            app.cursor().copy(f"COPY {refused} /*job=shut*/").__enter__()
    assert_counts(cluster, admitted=3, refused=3)


def test_a_copy_that_the_client_abandons_frees_its_slot(cluster, app):
    statement = "COPY items FROM STDIN /*job=open*/"
    with pytest.raises(psycopg.DataError), app.cursor().copy(statement) as copy:
        copy.write("not a number\n")
    with pytest.raises(InterruptedError), app.cursor().copy(statement):
        raise InterruptedError
    assert_counts(cluster, admitted=2, refused=0)


def test_asyncpg(cluster):
    async def use(client):
        double = await client.prepare("SELECT $1::int * 2 /*job=open*/")
        assert [await double.fetchval(n) for n in range(10)] == list(range(0, 20, 2))
        await client.executemany("INSERT INTO items VALUES ($1) /*job=open*/", [(1,)] * 20)
        async with client.transaction():
            cursor = client.cursor("SELECT n FROM items /*job=open*/", prefetch=3)
            assert sum([row["n"] async for row in cursor]) == 20
        with pytest.raises(asyncpg.InsufficientResourcesError, match=exceeded("shut")):
            await client.fetch("SELECT $1::int /*job=shut*/", 1)
        with pytest.raises(asyncio.TimeoutError):
            await client.execute("SELECT pg_sleep(60) /*job=queue*/", timeout=0.1)
        assert await client.fetchval("SELECT 1 /*job=queue*/") == 1

    async def connect_and_use():
        address = {"host": cluster.host, "port": cluster.port, "ssl": False}
        client = await asyncpg.connect(user=USER, database=DATABASE, **address)
        try:
            await use(client)
        finally:
            await client.close()

    asyncio.run(connect_and_use())
    assert_counts(cluster, admitted=31, refused=1)


@pytest.fixture(scope="module")
def jdbc_class_path(tmp_path_factory):
    assert JDBC_DRIVER.exists(), "install libpostgresql-jdbc-java, or set JDBC_DRIVER"
    classes = tmp_path_factory.mktemp("classes")
    sources = Path(__file__).parent.glob("*.java")
    subprocess.run(["javac", "-Xlint:all", "-Werror", "-d", classes, *sources], check=True)
    return f"{classes}{os.pathsep}{JDBC_DRIVER}"


@pytest.mark.parametrize(
    ("scenario", "result", "statements"),
    [("prepared", "sum 420", 20), ("batch", "inserted 20", 20), ("fetch", "sum 500500", 1)],
)
def test_jdbc(cluster, jdbc_class_path, scenario, result, statements):
    url = f"jdbc:postgresql://{cluster.host}:{cluster.port}/{DATABASE}?user={USER}"
    command = ["java", "-cp", jdbc_class_path, "JdbcClient", url, scenario, "open", "shut", "warn"]
    assert subprocess.check_output(command, text=True).splitlines() == [
        f"{result}, warnings 0",
        f"53000 ERROR: {exceeded('shut')}",
        f"{result}, warnings {statements}",
    ]
    assert_counts(cluster, admitted=statements, refused=1)


def jdbc_logins(cluster, class_path, names):
    url = f"jdbc:postgresql://{cluster.host}:{cluster.port}/{DATABASE}?user={USER}"
    command = ["java", "-cp", class_path, "JdbcLogins", url, *names]
    return subprocess.check_output(command, text=True).split()


def test_jdbc_connections_count_under_their_name(cluster, jdbc_class_path):
    budget = {"name": "pool", "mode": "enforce", "max_connections": 3}
    cluster.set_policy([budget], [{"budget": "pool", "application_name": "leak"}])
    outcomes = jdbc_logins(cluster, jdbc_class_path, ["leak"] * 5 + ["web"])
    assert outcomes == ["open"] * 3 + ["53300"] * 2 + ["open"]


def test_the_guard_tells_jdbc_applications_apart(make_cluster, jdbc_class_path):
    # 10 slots are unreserved. The harness has one, and one is kept.
    cluster = make_cluster({"max_connections": 13, "traffic_control.protect": "on"})
    outcomes = jdbc_logins(cluster, jdbc_class_path, ["leak"] * 9 + ["web"])
    assert outcomes == ["open"] * 8 + ["53300", "open"]


@pytest.mark.parametrize("parameters", [None, []], ids=["percent doubled", "percent undoubled"])
def test_sqlcommenter(cluster, app, parameters):
    tags = {
        "route": "/carts/<int:id>/",
        "controller": 'l\'été, "quoted" */ --',
        "db driver": "psycopg:3 (c)",
        "offer": "50% off",
        "shard": 7,
        "cached": True,
    }
    statement = "SELECT 1" + generate_sql_comment(**tags)
    as_text = {key: str(value) for key, value in tags.items()}
    record_tags(cluster)
    app.execute(statement, parameters)
    assert last_tags(cluster) == as_text
    cluster.set_policy(
        [{"name": "route", "mode": "enforce", **CLOSED}], [{"budget": "route", "tags": as_text}]
    )
    refusal(app, statement, parameters)
