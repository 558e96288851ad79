"""The table of published versions, beside logical replication and pg_restore --clean."""

import pytest
from psycopg import errors

from pg_test.harness import SUPERUSER, wait_until

from .publishing import closing, publish, refuses, wait_for_error, wait_for_version

TABLE = "traffic_control.published_versions"


def subscribe(publisher, subscriber):
    for server in (publisher, subscriber):
        server.sql("CREATE TABLE orders (id integer PRIMARY KEY)")
    publisher.sql("CREATE PUBLICATION everything FOR ALL TABLES")
    source = publisher.conninfo(SUPERUSER).replace("'", "''")
    subscriber.sql(f"CREATE SUBSCRIPTION copy CONNECTION '{source}' PUBLICATION everything")
    wait_until(lambda: subscriber.sql("SELECT 1 FROM pg_subscription_rel WHERE srsubstate = 'r'"))


def wait_for_order(number, subscriber):
    wait_until(lambda: subscriber.sql("SELECT 1 FROM orders WHERE id = %s", [number]), "the row")


@pytest.fixture
def publisher(make_cluster):
    return make_cluster({"wal_level": "logical"})


def test_rows_keep_arriving_at_a_stock_subscriber(publisher, make_cluster):
    subscriber, standby = make_cluster(preload=False), publisher.standby()
    subscribe(publisher, subscriber)
    with publisher.admin.transaction():
        publisher.sql("INSERT INTO orders VALUES (1)")
        with publisher.admin.transaction():
            publisher.sql(
                """SELECT traffic_control.throttle('{"username": "x"}', '{}', NULL, true)"""
            )
            publisher.sql("INSERT INTO orders VALUES (2)")
    # Enough versions for old ones to be deleted, each long enough to be toasted.
    for _ in range(22):
        publish(publisher, closing("report", *(str(hash(str(n))) for n in range(200))))
    publisher.sql("INSERT INTO orders VALUES (3)")
    wait_for_order(3, subscriber)
    assert subscriber.scalar("SELECT count(*) FROM orders") == 3
    wait_for_version(23, standby)
    assert refuses(standby, "report")

    for server in (publisher, subscriber):
        server.sql("CREATE TABLE later (id integer)")
    subscriber.sql("ALTER SUBSCRIPTION copy REFRESH PUBLICATION")
    assert subscriber.scalar("SELECT count(*) FROM pg_subscription_rel") == 2


def test_a_subscriber_keeps_its_own_policy_and_gets_rows_after_a_failed_publish(
    publisher, make_cluster
):
    subscriber = make_cluster()
    publish(publisher, closing("theirs"))
    publish(subscriber, closing("own"))
    subscribe(publisher, subscriber)
    assert subscriber.scalar("SELECT count(*) FROM pg_subscription_rel") == 1
    publish(publisher, closing("theirs"))
    publisher.sql(f"ALTER TABLE {TABLE} ADD CHECK (version < 3)")
    with pytest.raises(errors.CheckViolation):
        publish(publisher, "{}")
    publisher.sql("INSERT INTO orders VALUES (1)")
    wait_for_order(1, subscriber)
    assert [row["policy"] for row in subscriber.view("published")] == [closing("own")]


def test_dumps_from_before_and_after_the_first_version_restore_with_clean(make_cluster):
    server = make_cluster()
    before, after = server.directory / "before", server.directory / "after"
    server.run("pg_dump", "-Fc", "-f", before, user=SUPERUSER)
    wait_for_version(publish(server, closing("report")), server)
    server.run("pg_dump", "-Fc", "-f", after, user=SUPERUSER)
    for dump, versions in ((after, 1), (before, 0)):
        server.run(
            "pg_restore", "--clean", "--exit-on-error", "-d", "postgres", dump, user=SUPERUSER
        )
        assert len(server.view("published")) == versions
        assert refuses(server, "report")
    wait_for_error(server, "publish again")


def test_a_drop_that_fails_or_cascades_keeps_the_versions(make_cluster):
    server = make_cluster()
    publish(server, closing("report"))
    with pytest.raises(errors.InsufficientPrivilege):
        server.connect().execute("DROP EXTENSION traffic_control")
    server.sql("DROP EXTENSION traffic_control CASCADE; CREATE EXTENSION traffic_control")
    assert [row["version"] for row in server.view("published")] == [1]
