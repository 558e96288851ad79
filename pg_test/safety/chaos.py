"""Clients that misbehave at random, and a count of their concurrency that does not trust our views.

A statement writes a line to the server log when it starts, and more as it works. All of them come
while it holds its slot, so two statements whose lines interleave did run at once.
"""

import contextlib
import os
import random
import re
import socket
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import psycopg

from pg_test.harness import Cluster, Connection

SCHEMA = """
CREATE FUNCTION work(label text, steps int) RETURNS int LANGUAGE plpgsql PARALLEL SAFE AS $$
BEGIN
    RAISE LOG 'inside %', label;
    FOR step IN 1..steps LOOP
        PERFORM pg_sleep(0.002);
        RAISE LOG 'inside %', label;
    END LOOP;
    RETURN steps;
END $$;

CREATE FUNCTION stumble(label text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    FOR attempt IN 1..2 LOOP
        BEGIN
            PERFORM work(label, 1) / 0;
        EXCEPTION WHEN division_by_zero THEN
        END;
    END LOOP;
    PERFORM work(label, 2);
END $$;

CREATE PROCEDURE in_batches(label text) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO journal VALUES (work(label, 1));
    COMMIT;
    INSERT INTO journal VALUES (work(label, 1));
    ROLLBACK;
    PERFORM work(label, 1);
END $$;

CREATE TABLE journal (n int);
CREATE TABLE counter AS SELECT 0 AS n;
CREATE TABLE numbers WITH (parallel_workers = 2) AS SELECT generate_series(1, 2000) AS n;
ANALYZE numbers;
"""

#: Goes after `SCHEMA`, and makes the same work use a CPU, so that it pauses and takes turns.
BUSY_SCHEMA = """
CREATE FUNCTION burn(steps int) RETURNS int LANGUAGE plpgsql IMMUTABLE PARALLEL SAFE AS $$
BEGIN
    FOR n IN 1..steps * 100000 LOOP END LOOP;
    RETURN steps;
END $$;

CREATE OR REPLACE FUNCTION work(label text, steps int) RETURNS int LANGUAGE plpgsql PARALLEL SAFE AS
$$ BEGIN RETURN burn(2 * steps); END $$;
"""

JOBS = ("strict", "queued", "tenants", "unlimited")
#: Refusal, cancel or timeout, terminate, and the division by zero that some statements ask for.
_EXPECTED_STATES = {"53000", "57014", "57P01", "22012"}


def peak_concurrency(log: str) -> dict[str, int]:
    """For each bucket, the most statements that the log shows to have run at once."""
    spans: dict[tuple[str, str], tuple[int, int]] = {}
    for position, statement in enumerate(re.findall(r"LOG:  inside (\S+) (\S+)", log)):
        first, _ = spans.get(statement, (position, position))
        spans[statement] = (first, position)
    changes: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for (bucket, _), (first, last) in spans.items():
        changes[bucket] += [(first, 1), (last + 1, -1)]
    peaks: Counter[str] = Counter()
    for bucket, steps in changes.items():
        running = 0
        for _, step in sorted(steps):
            running += step
            peaks[bucket] = max(peaks[bucket], running)
    return dict(peaks)


class Client:
    """One connection at a time, and a seeded sequence of things to do with it."""

    def __init__(self, cluster: Cluster, seed: int) -> None:
        #: How often each action succeeded, and each SQLSTATE came.
        self.outcomes: Counter[str] = Counter()
        self._cluster, self._seed, self._random = cluster, seed, random.Random(seed)
        self._connection = self._connect()
        self._label = self._comment = ""

    def run(self, steps: int, actions: Sequence[Callable[["Client"], None]]) -> None:
        for step in range(steps):
            job, tenant = self._random.choice(JOBS), self._random.randrange(2)
            bucket = f"tenant{tenant}" if job == "tenants" else job
            self._label = f"'{bucket} {self._seed}-{step}'"
            self._comment = f"/*job={job},tenant={tenant},visitor={self._seed}-{step}*/"
            self._attempt(self._random.choice(actions).__name__)
            self._check_scheduling()
        self._connection.close()

    def _connect(self) -> Connection:
        while True:
            try:
                return self._cluster.connect()
            except psycopg.OperationalError as error:
                # A backend can be cancelled or terminated before its login is over.
                if not re.search("user request|administrator command", str(error)):
                    raise

    def _attempt(self, action: str) -> None:
        try:
            getattr(self, action)()
            self.outcomes[action] += 1
        except psycopg.Error as error:
            lost = error.sqlstate is None and isinstance(error, psycopg.OperationalError)
            if not lost and error.sqlstate not in _EXPECTED_STATES:
                raise
            self.outcomes[error.sqlstate or "lost"] += 1
        try:
            self._connection.rollback()
        except psycopg.OperationalError:
            self._connection.close()
            self._connection = self._connect()

    def _check_scheduling(self) -> None:
        """A statement that took turns has given the backend its usual policy back."""
        with contextlib.suppress(ProcessLookupError):
            policy = os.sched_getscheduler(self._connection.info.backend_pid)
            assert policy == os.sched_getscheduler(0), self._label

    def _send(self, statement: str) -> None:
        self._connection.execute(f"{statement} {self._comment}")

    def _work(self) -> str:
        return f"work({self._label}, {self._random.randint(1, 4)})"

    def query(self) -> None:
        self._send(f"SELECT {self._work()}")

    def new_pattern(self) -> None:
        columns = self._random.choices(["1", "true", "'a'", "1.5", "now()"], k=6)
        self._send(f"SELECT {self._work()}, {', '.join(columns)}")

    def error_in_a_savepoint(self) -> None:
        self._send("BEGIN; SAVEPOINT one")
        with contextlib.suppress(psycopg.errors.DivisionByZero):
            self._send(f"SELECT {self._work()} / 0")
        self._send("ROLLBACK TO one; SELECT 1; COMMIT")

    def errors_in_subtransactions(self) -> None:
        self._send(f"SELECT stumble({self._label})")

    def procedure(self) -> None:
        self._send(f"CALL in_batches({self._label})")

    def timeout(self) -> None:
        self._send(f"SET LOCAL statement_timeout = 8; SELECT {self._work()}")

    def two_phase_commit(self) -> None:
        self._send(f"BEGIN; INSERT INTO journal VALUES ({self._work()})")
        self._send(f"PREPARE TRANSACTION {self._label}")
        self._send(f"{self._random.choice(['COMMIT', 'ROLLBACK'])} PREPARED {self._label}")

    def parallel_query(self) -> None:
        self._send(f"SELECT sum({self._work()}) FROM numbers WHERE n % 700 = 0")

    def cursor(self) -> None:
        """Later pieces may run over the limit, so they write nothing to the log."""
        hold = self._random.choice(["WITH", "WITHOUT"])
        self._send("CLOSE ALL")
        self._send(f"BEGIN; DECLARE c CURSOR {hold} HOLD FOR SELECT pg_sleep(0.001) FROM counter")
        self._send("FETCH c; COMMIT")

    def contended_row(self) -> None:
        """A waiter that blocks others may be let in over the limit, so it has its own budget."""
        self._comment = "/*job=writers*/"
        self._send("BEGIN; UPDATE counter SET n = n + 1")
        self._send("SELECT pg_sleep(0.001); COMMIT")

    def long_planning(self) -> None:
        """The planner works out an immutable function."""
        self._send(f"SELECT burn({self._random.randint(3, 8)})")

    def bulk_write(self) -> None:
        self._send("INSERT INTO journal SELECT n + burn(0) FROM numbers")

    def busy_workers(self) -> None:
        self._send("SELECT sum(burn(n / 500)) FROM numbers WHERE n % 200 = 0")

    def dropped_socket(self) -> None:
        self._connection.pgconn.send_query(f"SELECT {self._work()} {self._comment}".encode())
        time.sleep(self._random.random() / 200)
        descriptor = os.dup(self._connection.fileno())
        with socket.socket(fileno=descriptor) as line, contextlib.suppress(OSError):
            line.shutdown(socket.SHUT_RDWR)
        self._connection.close()


ACTIONS = (
    Client.query,
    Client.new_pattern,
    Client.error_in_a_savepoint,
    Client.errors_in_subtransactions,
    Client.procedure,
    Client.timeout,
    Client.two_phase_commit,
    Client.parallel_query,
    Client.cursor,
    Client.contended_row,
    Client.dropped_socket,
)
BUSY_ACTIONS = (*ACTIONS, Client.long_planning, Client.bulk_write, Client.busy_workers)
