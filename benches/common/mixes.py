"""Groups of pgbench clients that run at once, and what each of their statements got."""

import contextlib
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from pg_test.harness import Cluster, wait_until


@dataclass(frozen=True)
class Script:
    name: str
    #: For pgbench. `{rows:20}` is the number of accounts that take 20 ms to scan.
    text: str
    #: Roughly its CPU, by which statements of different sizes add up to a total.
    milliseconds: float
    weight: int = 1


@dataclass(frozen=True)
class Clients:
    """They have an application name of their own, unless one is given."""

    count: int
    scripts: Sequence[Script]
    #: Transactions a second among them all. Without one they are greedy.
    rate: float | None = None
    #: Each sends one transaction and leaves.
    once: bool = False
    name: str | None = None
    settings: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Served:
    per_second: float
    median_ms: float
    #: Its rough CPU a second.
    work: float
    #: Each time from sending to the answer.
    service_ms: Sequence[float] = ()


def run(
    cluster: Cluster, groups: Sequence[Clients], rows_per_ms: float, seconds: float
) -> dict[str, Served]:
    """Latency counts from when a transaction was due."""
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as stack:
        started = [
            stack.enter_context(
                _pgbench(cluster, it, Path(directory, str(n)), rows_per_ms, seconds)
            )
            for n, it in enumerate(groups)
        ]
        return {name: served for finish in started for name, served in finish().items()}


@contextlib.contextmanager
def _pgbench(
    cluster: Cluster, group: Clients, directory: Path, rows_per_ms: float, seconds: float
) -> Iterator[Callable[[], dict[str, Served]]]:
    directory.mkdir()
    options = ["--no-vacuum", "--log", f"--client={group.count}", f"--host={cluster.directory}"]
    options.append("--transactions=1" if group.once else f"--time={max(1, round(seconds))}")
    options += [f"--rate={group.rate}"] if group.rate else []
    for number, script in enumerate(group.scripts):
        text = re.sub(
            r"\{rows:([\d.]+)}", lambda it: str(round(float(it[1]) * rows_per_ms)), script.text
        )
        (directory / f"{number}.sql").write_text(text.rstrip(";") + ";\n")
        options.append(f"--file={number}.sql@{script.weight}")
    environment = cluster.environment() | {
        "PGAPPNAME": group.name or group.scripts[0].name,
        "PGOPTIONS": " ".join(f"-c {name}={value}" for name, value in group.settings.items()),
    }
    # The kernel shares the CPUs among sessions, so each group of clients gets its own.
    process = subprocess.Popen(
        [cluster.installation.program("pgbench"), *options],
        cwd=directory,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )

    def finish() -> dict[str, Served]:
        output = process.communicate(timeout=seconds + 120)[0]
        if process.returncode:
            raise RuntimeError(f"pgbench failed with {options}:\n{output[-2000:]}")
        return _read_log(group, next(directory.glob("pgbench_log.*")))

    try:
        yield finish
    finally:
        process.kill()
        process.wait()


def _read_log(group: Clients, log: Path) -> dict[str, Served]:
    rows = [list(map(int, line.split())) for line in log.read_text().splitlines()]
    ends = [second + micro / 1e6 for _, _, _, _, second, micro, *_ in rows]
    dues = [end - row[2] / 1e6 for end, row in zip(ends, rows, strict=True)]
    length, served = max(ends) - min(dues), {}
    for number, script in enumerate(group.scripts):
        own = [row for row in rows if row[3] == number]
        # Arrivals are random, so only falling behind them says anything about the server.
        per_second = (group.rate * (max(dues) - min(dues)) if group.rate else len(own)) / length
        served[script.name] = Served(
            per_second,
            median([row[2] / 1000 for row in own] or [float("inf")]),
            per_second * script.milliseconds,
            # With a rate, a last column has how late it was sent.
            [(row[2] - sum(row[6:])) / 1000 for row in own],
        )
    return served


def timed(name: str, milliseconds: float, job: Callable[[], object]) -> dict[str, Served]:
    start = time.monotonic()
    job()
    took = time.monotonic() - start
    return {name: Served(1 / took, took * 1000, milliseconds / took)}


@contextlib.contextmanager
def busy_programs(count: int, cpu: int | None = None) -> Iterator[None]:
    """Neighbours outside Postgres, on any CPU or on one."""
    loop = ["sh", "-c", "while kill -0 $PPID; do :; done"]
    programs = [subprocess.Popen(loop, start_new_session=True) for _ in range(count)]
    try:
        for program in programs if cpu is not None else ():
            os.sched_setaffinity(program.pid, {cpu or 0})
        yield
    finally:
        for program in programs:
            program.kill()
            program.wait()


@contextlib.contextmanager
def cpu_quota(cpus: float) -> Iterator[list[str]]:
    """A wrapper that starts a program under that quota. Raises OSError if no group can be made."""
    own = re.findall(r":cpu(?:,cpuacct)?:/(.*)", Path("/proc/self/cgroup").read_text())
    if not own:
        raise OSError("there is no cpu control group of version 1")
    group = Path("/sys/fs/cgroup/cpu", own[0], f"traffic_control-{os.getpid()}")
    group.mkdir()
    try:
        period = int((group / "cpu.cfs_period_us").read_text())
        (group / "cpu.cfs_quota_us").write_text(str(round(cpus * period)))
        (group / "cgroup.procs").chmod(0o666)
        yield ["sh", "-c", f'echo $$ > {group}/cgroup.procs && exec "$0" "$@"']
    finally:
        wait_until(lambda: not (group / "cgroup.procs").read_text())
        group.rmdir()
