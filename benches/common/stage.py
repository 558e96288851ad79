"""A server that starts cold for each measurement, with an application to disturb."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from statistics import median

from pg_test.harness import Cluster

from . import application, kernel, report, workload
from .application import Application, Latencies
from .load import Load, T, Tally

CPUS = 2
METHOD = (
    "The server restarts before each measurement, so it knows no pattern and holds no debt. The "
    f"application sends {application.RATE} point selects a second on a fixed schedule, and latency "
    f"counts from when each was due. Its first {application.ONSET:g} s are given as their worst "
    "latency, and the rest as a p99. CPU is by the kernel, parallel workers included. "
)

_IDLE_ROUNDS, _IDLE_SECONDS = 3, 2
#: How long a storm goes on past its time for an application that has fallen behind.
_GRACE = 1
_FILL_BUFFERS = (
    "SELECT count(*) FROM pgbench_accounts; BEGIN; SET LOCAL enable_seqscan = off; "
    "SELECT count(aid) FROM pgbench_accounts; COMMIT"
)


@dataclass(frozen=True)
class Storm:
    """What the application and the others got."""

    latencies: Latencies
    others: Tally
    #: The others' percentage of all CPUs.
    share: float


class Stage:
    def __init__(self, cluster: Cluster, client: Application, cpus: int, seconds: float) -> None:
        self.cluster, self.application, self.cpus, self.seconds = cluster, client, cpus, seconds
        #: What the library did not take of the settings so far. Figures then prove nothing.
        self.problems: set[str] = set()
        self._base_settings = dict(cluster.settings)
        self.newcomers = kernel.Newcomers(cluster.pid)

    def start(self, settings: Mapping[str, object]) -> None:
        """Restart with only these settings. Processes that start from now on are `newcomers`."""
        cluster = self.cluster
        cluster.stop()
        cluster.write_file("postgresql.auto.conf", "")
        cluster.settings = {}
        cluster.write_settings({**self._base_settings, **settings})
        cluster.start()
        self._check(settings)
        # Or the idle server would read from the kernel what a storm brings into the buffers.
        cluster.sql(_FILL_BUFFERS)
        self.application.connect(cluster)
        self.newcomers = kernel.Newcomers(cluster.pid)

    def configure(self, settings: Mapping[str, object]) -> None:
        self.cluster.configure(settings)
        self._check(settings)

    @functools.cached_property
    def idle_p99(self) -> float:
        """The application's, alone on stock Postgres. Ask before `start`, since it restarts."""
        p99s = []
        for _ in range(_IDLE_ROUNDS):
            report.progress("the idle server")
            self.start(workload.STOCK)
            self.application.begin(_IDLE_SECONDS)
            p99s.append(self.application.result().p99)
        return median(p99s)

    def share_during(self, action: Callable[[], T]) -> tuple[T, float]:
        """What the action gives, and the newcomers' percentage of all CPUs meanwhile."""
        start, before = time.monotonic(), self.newcomers.cpu_seconds()
        result = action()
        used = self.newcomers.cpu_seconds() - before
        return result, 100 * used / (time.monotonic() - start) / self.cpus

    def run(self, load: Load, seconds: float) -> tuple[Tally, float]:
        return self.share_during(lambda: sum(load.run(seconds).values(), Tally()))

    def storm(self, load: Load, *, burst: float = 0) -> Storm:
        """Set the load and the application going together. The share is that after `burst`."""
        self.application.begin(burst + self.seconds)
        early = self.run(load, burst)[0] if burst else Tally()
        late, share = self.run(load, self.seconds)
        deadline = time.monotonic() + _GRACE
        while not self.application.is_done() and time.monotonic() < deadline:
            load.run(0.02)
        load.close()
        return Storm(self.application.result(), early + late, share)

    def _check(self, settings: Mapping[str, object]) -> None:
        if ours := [name for name in settings if name.startswith("traffic_control.")]:
            unknown = [name for name in ours if not workload.has_setting(self.cluster, name)]
            self.problems |= {f"there is no setting {name}" for name in unknown}
            if error := self.cluster.status()["config_error"]:
                self.problems.add(error)


@contextlib.contextmanager
def open_stage(seconds: float) -> Iterator[Stage]:
    """`seconds` is the length of a measurement."""
    cpus = kernel.confine(CPUS)
    with Application() as client, workload.server() as cluster:
        yield Stage(cluster, client, cpus, seconds)
