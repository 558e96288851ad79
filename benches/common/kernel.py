"""What Linux says about a process, so that no benchmark takes the extension's word."""

import contextlib
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path


def cpu_seconds(pid: int) -> float:
    """The CPU that a process has used. One that is running may be a scheduler tick ahead."""
    # This is the clock id that clock_getcpuclockid(3) makes, which Python does not offer.
    return time.clock_gettime(~pid << 3 | 2)


def is_asleep(pid: int) -> bool:
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "S"


def private_megabytes(pid: int) -> float:
    """Memory that a process has written, and shares with no other."""
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"Private_Dirty:\s*(\d+) kB", rollup)[0]) / 1024


def confine(cpus: int) -> int:
    """Keep this process and its future children to that many CPUs; return how many it got."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cpus:])
    return len(os.sched_getaffinity(0))


@contextlib.contextmanager
def taking_turns_with(pids: list[int]) -> Iterator[None]:
    """Share one CPU with these processes, without preempting them.

    They then neither migrate nor wake another CPU, and their CPU clocks are exact when we look.
    """
    allowed = os.sched_getaffinity(0)
    for pid in (0, *pids):
        os.sched_setaffinity(pid, {max(allowed)})
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        os.sched_setaffinity(0, allowed)
