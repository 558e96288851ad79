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
    return _stat(pid)[0] == "S"


def private_megabytes(pid: int) -> float:
    """Memory that a process has written, and shares with no other."""
    rollup = Path(f"/proc/{pid}/smaps_rollup").read_text()
    return int(re.findall(r"Private_Dirty:\s*(\d+) kB", rollup)[0]) / 1024


class Newcomers:
    """The processes that a postmaster starts from now on: new clients' backends, and workers."""

    def __init__(self, postmaster: int) -> None:
        self._postmaster = postmaster
        self._known = self._children()

    def pids(self) -> set[int]:
        return self._children() - self._known

    def cpu_seconds(self) -> float:
        """A total that counts those that have ended too. Only its growth means anything."""
        while True:
            ended, pids = self._cpu_of_ended(), self.pids()
            # One that ends meanwhile would be counted twice, or not at all.
            with contextlib.suppress(OSError):
                living = sum(map(cpu_seconds, pids))
                if (ended, pids) == (self._cpu_of_ended(), self.pids()):
                    return ended + living

    def private_bytes(self) -> int:
        """Resident memory that is neither a file nor shared memory."""
        pages = 0
        for pid in self.pids():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                _, resident, shared, *_ = Path(f"/proc/{pid}/statm").read_text().split()
                pages += int(resident) - int(shared)
        return pages * os.sysconf("SC_PAGE_SIZE")

    def bytes_read(self) -> int:
        """From files, whether or not the kernel had them cached."""
        accounts = (Path(f"/proc/{pid}/io").read_text() for pid in self.pids())
        return sum(int(re.findall(r"rchar: (\d+)", account)[0]) for account in accounts)

    def _children(self) -> set[int]:
        listing = Path(f"/proc/{self._postmaster}/task/{self._postmaster}/children")
        return set(map(int, listing.read_text().split()))

    def _cpu_of_ended(self) -> float:
        return sum(map(int, _stat(self._postmaster)[13:15])) / os.sysconf("SC_CLK_TCK")


def _stat(pid: int) -> list[str]:
    """The fields of /proc/PID/stat from the state on."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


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
