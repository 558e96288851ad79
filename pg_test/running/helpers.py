"""Small C programs, and the light traffic that long statements make way for."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pg_test.harness import Cluster
from pg_test.harness.compiler import build_c


def compile_c(name: str, *, is_library: bool = True) -> Path:
    """Build a file of this directory."""
    return build_c(Path(__file__).with_name(f"{name}.c"), is_library=is_library)


@contextmanager
def light_traffic(cluster: Cluster) -> Iterator[None]:
    connection, stop = cluster.connect(), threading.Event()

    def run() -> None:
        while not stop.wait(0.01):
            connection.execute("SELECT 1")

    thread = threading.Thread(target=run)
    thread.start()
    try:
        # The watch notices short statements only at its next look.
        cluster.sql("SELECT pg_sleep(0.15)")
        yield
    finally:
        stop.set()
        thread.join()
