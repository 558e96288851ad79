"""The Patroni recipe of docs/replicas.md, under load. `make test-failover` runs it.

Three members with etcd, behind PgBouncer, go through a switchover, a killed primary and its return.
It fails if one statement of a closed budget runs on any member.
"""

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator

import psycopg
import pytest
import yaml

from pg_test.docs.examples import blocks
from pg_test.harness import SUPERUSER, USER, attempt, wait_until

from .patroni import PATIENCE_SECONDS, Member, PatroniCluster
from .publishing import closing


class Load:
    """For each member, a client that reconnects at once, sends every closed job, and writes."""

    def __init__(self, cluster: PatroniCluster) -> None:
        self.closed_jobs: list[str] = []
        #: Statements by member and outcome.
        self.counts: Counter[tuple[str, str]] = Counter()
        self._cluster, self._stop = cluster, threading.Event()
        self._threads = [
            threading.Thread(target=self._send, args=[member], daemon=True)
            for member in cluster.members
        ]
        for thread in self._threads:
            thread.start()

    def _send(self, member: Member) -> None:
        while not self._stop.wait(0.005):
            # Any loss of the connection, or a write that came just after a demotion.
            lost = (psycopg.OperationalError, psycopg.errors.ReadOnlySqlTransaction)
            with contextlib.suppress(*lost), self._cluster.connect(member) as app:
                while not self._stop.wait(0.005):
                    for job in list(self.closed_jobs):
                        refused = attempt(app, f"SELECT 1 /*job={job}*/")
                        self.counts[member.name, "refused" if refused else "escaped"] += 1
                    if app.execute("SELECT NOT pg_is_in_recovery()").fetchone() == (True,):
                        app.execute("INSERT INTO orders DEFAULT VALUES")
                        self.counts[member.name, "written"] += 1

    def wait_for_more(self, outcome: str, *members: Member) -> None:
        before = self.counts.copy()
        keys = [(member.name, outcome) for member in members]
        wait_until(
            lambda: all(self.counts[key] >= before[key] + 50 for key in keys),
            f"statements to be {outcome}",
            PATIENCE_SECONDS,
        )

    def stop(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(PATIENCE_SECONDS)


@pytest.fixture
def patroni() -> Iterator[PatroniCluster]:
    [recipe] = [block for block in blocks("docs/replicas.md") if block.language == "yaml"]
    cluster = PatroniCluster(yaml.safe_load(recipe.text))
    yield cluster
    for process in cluster.processes():
        process.kill()
        # pytest shows what is printed only when the test has failed.
        print(f"{process.name}:\n{process.log_file.read_text(errors='replace')[-3000:]}")


@pytest.mark.timeout(900)
def test_no_statement_escapes_a_switchover_or_a_failover(patroni: PatroniCluster) -> None:
    members = patroni.members

    def change(primary: Member, call: str, servers: list[Member]) -> None:
        assert patroni.ask(primary, f"SELECT traffic_control.{call}") is not None
        newest = patroni.ask(primary, "SELECT max(version) FROM traffic_control.published")
        in_force = "SELECT published_version FROM traffic_control.status WHERE config_error IS NULL"
        wait_until(lambda: all(patroni.ask(it, in_force) == newest for it in servers), call)

    first = patroni.wait_for_primary(standbys=2)
    with patroni.connect(first, SUPERUSER) as superuser:
        superuser.execute(
            f"CREATE EXTENSION traffic_control; CREATE ROLE {USER} LOGIN;"
            f"CREATE TABLE orders (at timestamptz DEFAULT now()); GRANT INSERT ON orders TO {USER}"
        )
    load = Load(patroni)
    try:
        load.wait_for_more("written", first)
        change(first, f"publish('{closing('report')}')", members)
        load.closed_jobs.append("report")
        load.wait_for_more("refused", *members)

        patroni.control("switchover", "--force")
        second = patroni.wait_for_primary(standbys=2)
        assert second is not first
        load.wait_for_more("written", second)
        export = """'{"tags": {"job": "export"}}', '{"max_concurrency": 0, "refusal_delay": 0}'"""
        change(second, f"throttle({export}, '1 hour', everywhere => true)", members)
        load.closed_jobs.append("export")
        load.wait_for_more("refused", *members)

        second.kill()
        third = patroni.wait_for_primary(standbys=1)
        survivors = [member for member in members if member is not second]
        load.wait_for_more("written", third)
        load.wait_for_more("refused", *survivors)
        change(third, f"publish('{closing('report', 'mail')}')", survivors)

        second.start()
        assert patroni.wait_for_primary(standbys=2) is third
        load.wait_for_more("refused", *members)
        load.closed_jobs.remove("export")
        # A round that has begun may still send it.
        load.wait_for_more("refused", *members)
        change(third, "unthrottle('everywhere_1')", members)
    finally:
        load.stop()

    print(dict(load.counts))
    assert [key for key in load.counts if key[1] == "escaped"] == []
    budgets = "SELECT array_agg(name ORDER BY name) FROM traffic_control.budgets"
    assert [patroni.ask(member, budgets) for member in members] == [["mail", "report"]] * 3
