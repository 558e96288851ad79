"""Warnings ahead of time. The rates and thresholds are tested in core/tests/history_recorder.rs."""

from pg_test.harness import wait_until
from pg_test.history.records import incident

PAGE = 8192
#: About 20 million short of the limit, and the first of a file in pg_xact and in pg_multixact.
NEARLY_ALL = 2025 * 2**20


def reset_wal(cluster, *options):
    cluster.stop()
    cluster.run("pg_resetwal", *options, "-D", cluster.data_directory)


def test_transaction_ids_and_what_holds_them(make_cluster):
    cluster = make_cluster({"max_prepared_transactions": 1, "wal_level": "logical"})
    cluster.sql("BEGIN; SELECT pg_current_xact_id(); PREPARE TRANSACTION 'done'")
    cluster.sql("COMMIT PREPARED 'done'")
    cluster.sql("SELECT pg_create_logical_replication_slot('forgotten', 'pgoutput')")
    reset_wal(cluster, "-x", str(NEARLY_ALL))
    cluster.write_file(f"pg_xact/{NEARLY_ALL // 2**20:04X}", bytes(PAGE))
    cluster.start()
    row = incident(cluster, "wraparound", 'slot "forgotten" holds back vacuum')
    assert row["summary"].startswith("Transaction ids")
    assert "drop the slot" in row["advice"]
    assert row["ended"] is None


def test_multixact_ids(make_cluster):
    cluster = make_cluster()
    reset_wal(cluster, "-m", f"{NEARLY_ALL},1")
    cluster.write_file(f"pg_multixact/offsets/{NEARLY_ALL // 2**16:04X}", bytes(PAGE))
    cluster.start()
    assert "VACUUM" in incident(cluster, "wraparound", "Multixact ids")["advice"]


def test_multixact_members(make_cluster):
    cluster = make_cluster({"autovacuum": False})
    cluster.stop()
    members = cluster.data_directory / "pg_multixact/members"
    # Links are much quicker to make than files, but a file can have only so many.
    for start in range(1, 81_500, 8150):
        first = cluster.write_file(f"pg_multixact/members/{start:04X}", "")
        for number in range(start + 1, start + 8150):
            (members / f"{number:04X}").hardlink_to(first)
    cluster.start()
    row = wait_until(lambda: cluster.view("incidents", kind="wraparound"))[0]
    assert row["summary"].startswith("Multixact members are nearly used up")
    assert "oldest rows of database" in row["summary"]
    assert '""' not in row["summary"]
