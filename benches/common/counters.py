"""Counts per statement, which unlike times hold on a busy machine."""

import mmap
import re
import struct
import subprocess
from collections import Counter
from pathlib import Path

from pg_test.harness import Cluster, wait_until

from . import kernel, statement_cost, wire
from .statement_cost import Batch

STATEMENTS = 1000

# Closing a statement that does not exist reaches this function, and no hook.
_MARK, _MARKED_FUNCTION = wire.close("mark") + wire.SYNC, "DropPreparedStatement"
_CALL = re.compile(r"^cfn=([^\s@']+).*\ncalls=(\d+)", re.MULTILINE)
_COUNTED_CALLS = {
    "malloc": re.compile(r"malloc|calloc|realloc|posix_memalign"),
    "palloc": re.compile(r"(re)?palloc(0|_extended)?|MemoryContextAlloc\w*"),
    "LWLocks": re.compile(r"LWLock(Conditional)?Acquire"),
}


class Callgrind:
    """Restarts a server under callgrind, for the rest of its life."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._output = cluster.directory / "callgrind"
        library, skipped = cluster.directory / "under_callgrind.so", cluster.directory / "skipped"
        source = Path(__file__).with_name("under_callgrind.c")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
        skipped.write_bytes(bytes(8))
        with skipped.open("r+b") as file:
            self._skipped = mmap.mmap(file.fileno(), 8)
        cluster.stop()
        cluster.wrapper = [
            *("env", f"LD_PRELOAD={library}", f"SKIPPED_TIME_FILE={skipped}"),
            *("valgrind", "--tool=callgrind", "--quiet", "--vgdb=no", "--instr-atstart=no"),
            *("--collect-systime=yes", "--compress-strings=no", "--compress-pos=no"),
            *(f"--dump-before={_MARKED_FUNCTION}", f"--callgrind-out-file={self._output}.%p"),
        ]
        cluster.start()

    def count(self, batch: Batch, keep: Path) -> dict[str, float]:
        """What a warm backend does for a statement. `keep` gets the profile of just those."""
        runs = max(1, STATEMENTS // batch.statements // (5 if batch.gap else 1))
        with statement_cost.connect(self._cluster) as client:
            for stretch in (max(1, runs // 4), runs):
                for _ in range(stretch):
                    # Otherwise it would sleep for some statements and not for others.
                    wait_until(lambda: kernel.is_asleep(client.pid), "the backend to be idle")
                    self._skip(batch.gap)
                    batch.run(client)
                client.run(_MARK)
        profile = Path(f"{self._output}.{client.pid}.2").read_text()
        keep.parent.mkdir(parents=True, exist_ok=True)
        keep.write_text(profile)
        return {name: n / (runs * batch.statements) for name, n in _totals(profile).items()}

    def _skip(self, seconds: float) -> None:
        [before] = struct.unpack_from("Q", self._skipped)
        self._skipped[:] = struct.pack("Q", before + int(seconds * 1e9))


def _totals(profile: str) -> dict[str, int]:
    calls: Counter[str] = Counter()
    for function, count in _CALL.findall(profile):
        calls[function] += int(count)
    [(instructions, system_calls)] = re.findall(r"\ntotals: (\d+) (\d+)", profile)
    return {
        "instructions": int(instructions),
        **{
            name: sum(count for function, count in calls.items() if pattern.fullmatch(function))
            for name, pattern in _COUNTED_CALLS.items()
        },
        "system calls": int(system_calls) - calls["read_wall_clock"],
    }
