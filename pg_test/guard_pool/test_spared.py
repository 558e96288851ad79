"""What is never shed, even while it fills a pool."""

import pytest

from pg_test.harness import Background, attempt, wait_until

from .shop import SLOW_ID

#: `work` is what must never be cut short. Sequences count even what is rolled back.
SCHEMA = """
CREATE SCHEMA {0}; GRANT ALL ON SCHEMA {0} TO PUBLIC;
CREATE SEQUENCE {0}.begun; CREATE SEQUENCE {0}.finished; CREATE TABLE {0}.orders (id int);
GRANT ALL ON {0}.begun, {0}.finished, {0}.orders TO PUBLIC;
CREATE PROCEDURE {0}.work() LANGUAGE plpgsql AS $$
    BEGIN PERFORM nextval('{0}.begun'); PERFORM pg_sleep(0.5); PERFORM nextval('{0}.finished'); END
$$;
CREATE FUNCTION {0}.at_commit() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN CALL {0}.work(); RETURN NULL; END
$$;
CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON {0}.orders INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION {0}.at_commit()
"""
UNSHEDDABLE = {
    "CALL": ["CALL {0}.work()"],
    "DO": ["DO $$BEGIN COMMIT; CALL {0}.work(); END$$"],
    "COMMIT": ["BEGIN", "INSERT INTO {0}.orders VALUES (1)", "COMMIT"],
    "the commit of one statement": ["INSERT INTO {0}.orders VALUES (1)"],
}


@pytest.mark.parametrize("kind", UNSHEDDABLE)
def test_once_begun_it_finishes(server, shop, kind):
    schema = f"of_{shop.table}"
    server.sql(SCHEMA.format(schema))

    def count(sequence):
        return server.scalar(f"SELECT last_value FROM {schema}.{sequence}")

    shop.flood([statement.format(schema) for statement in UNSHEDDABLE[kind]])
    # That is 2.5 s of a full pool, unless the guard refuses them before they begin.
    wait_until(lambda: count("begun") >= 50 or len(shop.flooded().errors) >= 20, "the flood")
    shop.application.disconnect()
    left = "SELECT 1 FROM pg_stat_activity WHERE application_name = %s"
    wait_until(lambda: not server.sql(left, [shop.name]), "the statements to end")

    assert count("begun") == count("finished")
    assert not {error.statement for error in shop.flooded().errors} & {"BEGIN", "COMMIT"}


def test_the_culprits_query_is_spared_for_some(server, shop):
    server.set_policy(
        [{"name": "urgent", "mode": "enforce", "priority": "high"}],
        [
            {"budget": "urgent", "tags": {"job": "urgent"}},
            {"exempt": True, "tags": {"job": "free"}},
        ],
    )
    assert server.status()["config_error"] is None
    server.sql(f"CREATE ROLE {shop.table} LOGIN")
    shop.flood()
    shop.wait_until_shed(10)

    holder, waiter = shop.connect(), shop.connect(application_name="waiter")
    lock = f"SELECT FROM {shop.table} WHERE id = {SLOW_ID} FOR UPDATE"
    holder.execute(f"BEGIN; {lock}")
    waiting = Background(waiter, lock)
    wait_until(lambda: server.scalar("SELECT pg_blocking_pids(%s)", [waiting.pid]), "the waiter")
    spared = {
        "holds a wanted lock": (holder, ""),
        "has priority high": (shop.connect(), "/*job=urgent*/"),
        "is exempt": (shop.connect(), "/*job=free*/"),
        "has another name": (shop.connect(application_name="other"), ""),
        "has another user": (shop.connect(user=shop.table), ""),
    }
    before = len(shop.flooded().errors)
    for _ in range(3):
        running = {
            why: Background(it, f"{shop.slow_query} {tag}") for why, (it, tag) in spared.items()
        }
        assert {why: it.join() for why, it in running.items()} == dict.fromkeys(spared)
    assert len(shop.flooded().errors) > before

    # With none of those reasons, the same connection is shed.
    holder.execute("COMMIT")
    wait_until(lambda: attempt(holder, shop.slow_query), "the former holder to be shed")
