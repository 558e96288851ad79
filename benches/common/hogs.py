"""The most memory and temporary files that greedy clients hold at once."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

from pg_test.harness import Cluster

from . import kernel, statements

CLIENTS = 4
LIMIT_MB = 200
MEMORY_HOG = statements.memory_hog(250)
SPILLING_SORT = statements.spilling_sort(300)
SAMPLE_INTERVAL = 0.002
MEGABYTE = 2**20


class Watched(Protocol):
    """A server, and the processes in it that are the hogs'."""

    cluster: Cluster
    newcomers: kernel.Newcomers


def private_memory(stage: Watched) -> float:
    return stage.newcomers.private_bytes() / MEGABYTE


def temporary_files(stage: Watched) -> float:
    size = 0
    for directory, _, names in os.walk(stage.cluster.data_directory / "base/pgsql_tmp"):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                size += os.stat(f"{directory}/{name}").st_size
    return size / MEGABYTE


@contextlib.contextmanager
def sampling(read: Callable[[], float]) -> Iterator[list[float]]:
    """A list that grows by a reading at each interval, even while a client keeps us waiting."""
    samples, is_over = [read()], threading.Event()

    def keep_reading() -> None:
        while not is_over.wait(SAMPLE_INTERVAL):
            samples.append(read())

    with ThreadPoolExecutor(1) as thread:
        reading = thread.submit(keep_reading)
        try:
            yield samples
        finally:
            is_over.set()
        reading.result()
