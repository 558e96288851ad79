"""A hot standby has its own policy and its own state."""

from pg_test.harness import Background, attempt, hold_slot, refusal, scalar, wait_until
from pg_test.jobs import CLOSED, exceeded, limit_jobs

REPORT = "SELECT 1 /*job=report*/"


def test_budgets_and_counters_are_per_server(cluster, app):
    standby = cluster.standby()
    reader = standby.connect()
    limit_jobs(cluster, report=CLOSED)
    limit_jobs(standby, report={"max_concurrency": 1})
    assert cluster.status()["policy_hash"] != standby.status()["policy_hash"]

    refusal(app, REPORT)
    assert attempt(reader, REPORT) is None
    with hold_slot(standby, "/*job=report*/"):
        assert refusal(reader, REPORT).message_primary == exceeded("report")
        assert scalar(reader, "SELECT ok FROM traffic_control.check('report')") is False
    standby.wait_for_budget("report", admitted=2, refused=1, running=0)
    cluster.wait_for_budget("report", admitted=0, refused=1)

    limit_jobs(standby, report=CLOSED)
    assert cluster.status()["policy_hash"] == standby.status()["policy_hash"]


def test_throttle_works_in_recovery_and_outlives_promotion(cluster, app):
    standby = cluster.standby()
    reader = standby.connect()
    rule, budget = '{"tags": {"job": "report"}}', '{"name": "report", "max_concurrency": 0}'
    standby.sql("SELECT traffic_control.throttle(%s, %s)", [rule, budget])
    wait_until(lambda: attempt(reader, REPORT), "the throttle")
    assert attempt(app, REPORT) is None
    assert standby.scalar("SELECT pg_promote()")
    refusal(reader, "CREATE TABLE items () /*job=report*/")
    assert standby.budget("report")["refused"] == 2


def test_a_waiter_does_not_hold_up_replay(cluster, app):
    app.execute("CREATE TABLE items (n int)")
    standby = cluster.standby(settings={"max_standby_streaming_delay": -1})
    limit_jobs(standby, report={"max_concurrency": 1, "max_wait": "10min"})
    with hold_slot(standby, "/*job=report*/"):
        waiter = Background(standby.connect(), "TABLE items /*job=report*/")
        standby.wait_for_budget("report", waiting=1)
        app.execute("DROP TABLE items")
        assert waiter.error().sqlstate == "53000"
        cluster.wait_for_replay(standby)


def test_a_waiters_snapshot_does_not_hold_up_replay(cluster, app):
    app.execute("CREATE TABLE items AS SELECT 1 AS n")
    standby = cluster.standby(settings={"max_standby_streaming_delay": -1})
    limit_jobs(standby, report={"max_concurrency": 1, "max_wait": "10min"})
    stalled = "SELECT FROM pg_stat_activity WHERE wait_event = 'RecoveryConflictSnapshot'"
    with hold_slot(standby, "/*job=report*/"):
        early = Background(standby.connect(), REPORT)
        standby.wait_for_budget("report", waiting=1)
        app.execute("DELETE FROM items")
        app.execute("VACUUM (TRUNCATE off) items")
        app.execute("INSERT INTO items VALUES (2)")
        assert early.error().sqlstate == "53000"

        # Replay still waits for the running statement, but not for one that comes now.
        wait_until(lambda: standby.scalar(f"SELECT EXISTS ({stalled})"))
        late = Background(standby.connect(), REPORT)
        standby.wait_for_budget("report", waiting=1)
        standby.sql("SELECT pg_sleep(0.6)")
        assert not late.done()
    cluster.wait_for_replay(standby)
    late.join()


def test_a_recovery_conflict_frees_slots_and_places_in_the_queue(cluster, app):
    app.execute("CREATE TABLE items AS SELECT 1 AS n")
    standby = cluster.standby(settings={"max_standby_streaming_delay": 0})
    limit_jobs(standby, report={"max_concurrency": 1, "max_wait": "10min"})
    query = "SELECT pg_sleep(600) FROM items /*job=report*/"
    readers = [Background(standby.connect(), query) for _ in range(2)]
    standby.wait_for_budget("report", running=1, waiting=1)
    app.execute("DELETE FROM items")
    app.execute("VACUUM items")
    assert [reader.error().sqlstate for reader in readers] == ["40001", "40001"]
    standby.wait_for_budget("report", running=0, waiting=0)
