"""Loads that look like an outage of a pool and are none. No guard may send them an error."""

import math
import subprocess
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from pg_test.harness import SUPERUSER, Background

from .common.cases import NEVER, Figures, Target
from .common.pooled import Pool, Route
from .common.scenario import Scenario

ERRORS, COMPLETED = "errors", "work completed"
TARGETS = {ERRORS: NEVER, COMPLETED: Target(low=1, always=True)}

_QUICK_JOB = "SELECT abalance FROM pgbench_accounts WHERE aid = 7"
_SLOW_JOB = "SELECT pg_sleep(0.5)"


class HarmlessLoad(Scenario):
    def completed(self) -> int:
        """Requests, transactions or runs of a tool, from the load's beginning."""
        return self.scene.requests().ended_between(self.scene.began).completed

    def figures(self) -> Figures:
        # The server's log has the errors of every client, whichever program it is.
        log = self.scene.cluster.log_since()
        errors = log.count("ERROR:") + log.count("FATAL:  Traffic Control")
        return {ERRORS: errors, COMPLETED: self.completed()}


class FullBatch(HarmlessLoad):
    name = "full-batch"
    story = "A batch keeps its pool full of quick jobs, and then comes to slow ones"
    pool = Pool("batch", size=8, patience=math.inf)
    routes = (Route("quick", "SELECT pg_sleep(0.005)", clients=16),)

    def begin(self) -> None:
        self.scene.application.serve(Route("slow", _SLOW_JOB, clients=16))

    def end(self) -> None:
        self.scene.application.stop("slow")


class WorkerBurst(HarmlessLoad):
    name = "worker-burst"
    story = "An idle worker, whose 8 threads poll once a second, gets 80 slow jobs at once"
    pool = Pool("worker", size=8, patience=math.inf)
    routes: Sequence[Route] = (Route("poll", _QUICK_JOB, rate=8),)

    def begin(self) -> None:
        self.scene.application.enqueue(Route("job", _SLOW_JOB), 80)


class EagerWorkerBurst(WorkerBurst):
    name = "eager-worker-burst"
    story = "The same, with threads that poll ten times a second and not while they work"
    routes = (Route("poll", _QUICK_JOB, rate=80),)

    def begin(self) -> None:
        self.scene.application.stop("poll")
        super().begin()

    def end(self) -> None:
        self.scene.application.serve(*self.routes)


class Stall(HarmlessLoad):
    name = "stall"
    story = "The application stalls for half a second, twice"

    def begin(self) -> None:
        stall = "BEGIN; LOCK TABLE pgbench_accounts; SELECT pg_sleep(0.5); COMMIT"
        self.stalls = Background(
            self.scene.connect("deploy"), f"{stall}; SELECT pg_sleep(2); {stall}"
        )

    def end(self) -> None:
        self.stalls.join()


class SlowWithRoom(HarmlessLoad):
    name = "slow-with-room"
    story = f"Slow statements take 14 of the application's {Pool().size} connections"

    def begin(self) -> None:
        self.scene.application.serve(Route("export", "SELECT pg_sleep(1.5)", clients=14))

    def end(self) -> None:
        self.scene.application.stop("export")


class Benchmark(HarmlessLoad):
    name = "benchmark"
    story = "pgbench runs TPC-B on one branch with 16 clients, and one transaction in 20 turns slow"
    routes = ()

    def set_up(self) -> None:
        cluster = self.scene.cluster
        self.scene.sql("CREATE TABLE supplier AS SELECT 0::float8 AS delay")
        script = cluster.write_file("slow.sql", "SELECT pg_sleep(delay) FROM supplier")
        command = [
            *(
                str(cluster.installation.program("pgbench")),
                "--no-vacuum",
                "--client=16",
                "--time=600",
            ),
            *("--builtin=tpcb-like@19", f"--file={script}@1"),
        ]
        pgbench = subprocess.Popen(command, env=cluster.environment(), stdout=subprocess.DEVNULL)
        self.scene.resources.enter_context(pgbench)
        self.scene.resources.callback(pgbench.kill)

    def begin(self) -> None:
        self.scene.sql("UPDATE supplier SET delay = 1")
        self.earlier = self._transactions()

    def end(self) -> None:
        self.scene.sql("UPDATE supplier SET delay = 0")

    def completed(self) -> int:
        return self._transactions() - self.earlier

    def _transactions(self) -> int:
        return int(self.scene.cluster.scalar("SELECT count(*) FROM pgbench_history"))


class DumpAndRestore(HarmlessLoad):
    name = "dump-and-restore"
    story = "`pg_dump -j 4` and `pg_restore -j 4` copy 40 small tables and 4 with slow indexes"
    routes = ()

    def set_up(self) -> None:
        small = (f"CREATE TABLE small{n} (id int PRIMARY KEY)" for n in range(40))
        indexed = (
            f"CREATE TABLE indexed{n} AS SELECT generate_series(1, 1000) AS id; "
            f"CREATE INDEX ON indexed{n} (slowly(id))"
            for n in range(4)
        )
        # It waits only in the copy, so that the indexes are slow there without using the CPUs.
        slowly = (
            "CREATE FUNCTION slowly(id int) RETURNS int IMMUTABLE LANGUAGE sql AS $$SELECT id "
            "FROM pg_sleep((id = 1 AND current_database() = 'copy')::int * 2)$$"
        )
        self.scene.sql("; ".join((slowly, *small, *indexed)))
        self.copies, self.is_over = 0, threading.Event()

    def begin(self) -> None:
        thread = self.scene.resources.enter_context(ThreadPoolExecutor(1))
        self.scene.resources.callback(self.is_over.set)
        self.copying = thread.submit(self._keep_copying)

    def end(self) -> None:
        self.is_over.set()
        self.copying.result()

    def completed(self) -> int:
        return self.copies

    def _keep_copying(self) -> None:
        def run(program: str, *arguments: str) -> bool:
            return not self.scene.cluster.run(
                program, *arguments, user=SUPERUSER, check=False
            ).returncode

        while not self.is_over.is_set():
            dump = f"dump{time.monotonic_ns()}"
            self.copies += (
                run("pg_dump", "--jobs=4", "--format=directory", "--no-sync", f"--file={dump}")
                and run("dropdb", "--if-exists", "copy")
                and run("createdb", "copy")
                and run("pg_restore", "--jobs=4", "--dbname=copy", dump)
            )


LOADS = (FullBatch, WorkerBurst, EagerWorkerBurst, Stall, SlowWithRoom, Benchmark, DumpAndRestore)
