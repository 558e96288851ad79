"""Counts per statement, which unlike times do not depend on the machine's mood.

Each is the difference between a long and a short connection, which cancels start-up and exit.
"""

import re
import subprocess
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from pg_test.harness import Cluster, wait_until

from . import statement_cost
from .statement_cost import Batch

_CALL = re.compile(r"^cfn=([^\s@']+).*\ncalls=(\d+)", re.MULTILINE)
_COUNTED_CALLS = {
    "malloc": re.compile(r"malloc|calloc|realloc|posix_memalign"),
    "palloc": re.compile(r"(re)?palloc(0|_extended)?|MemoryContextAlloc\w*"),
    "LWLocks": re.compile(r"LWLock(Conditional)?Acquire"),
}


def by_callgrind(cluster: Cluster, batch: Batch, keep: Path | None = None) -> dict[str, float]:
    """Instructions, allocations and lock acquisitions. `keep` gets the long run's profile."""
    output = cluster.directory / "callgrind"
    slow_clock = cluster.directory / "slow_clock.so"
    source = Path(__file__).with_name("slow_clock.c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", slow_clock, source], check=True)
    wrapper = ["env", f"LD_PRELOAD={slow_clock}", "valgrind", "--tool=callgrind", "--quiet"]
    wrapper += ["--vgdb=no", "--compress-strings=no", f"--callgrind-out-file={output}.%p"]

    def read(pid: int) -> Counter[str]:
        profile = _when_complete(Path(f"{output}.{pid}"), "\ntotals:")
        if keep:
            keep.write_text(profile)
        counts = Counter(instructions=int(re.findall(r"\ntotals: (\d+)", profile)[0]))
        for function, calls in _CALL.findall(profile):
            for name, pattern in _COUNTED_CALLS.items():
                counts[name] += int(calls) if pattern.fullmatch(function) else 0
        return counts

    return _per_statement(cluster, wrapper, batch, 4, read)


def by_strace(cluster: Cluster, batch: Batch) -> dict[str, float]:
    output = cluster.directory / "strace"

    def read(pid: int) -> Counter[str]:
        trace = _when_complete(Path(f"{output}.{pid}"), "+++ exited")
        return Counter({"system calls": trace.count("\n")})

    # With -D the postmaster, and not strace, stays our child.
    return _per_statement(cluster, ["strace", "-D", "-ff", "-o", str(output)], batch, 40, read)


def _when_complete(path: Path, ending: str) -> str:
    wait_until(lambda: path.exists() and ending in path.read_text()[-200:], f"the end of {path}")
    return path.read_text()


def _per_statement(
    cluster: Cluster,
    wrapper: Sequence[str],
    batch: Batch,
    extra_batches: int,
    read: Callable[[int], Counter[str]],
) -> dict[str, float]:
    def count(batches: int) -> Counter[str]:
        with statement_cost.connect(cluster) as client:
            for _ in range(batches):
                batch.run(client)
        return read(client.pid)

    cluster.stop()
    cluster.wrapper = wrapper
    cluster.start()
    count(1)  # The first connection also fills the server's caches.
    short, long = count(1), count(1 + extra_batches)
    cluster.stop("immediate")
    cluster.wrapper = ()
    cluster.start()
    return {name: (long[name] - short[name]) / (extra_batches * batch.statements) for name in long}
