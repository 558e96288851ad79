"""Moves WAL, and perhaps the tables, to a small file system that only the server sees."""

import os
import subprocess

from pg_test.harness import Cluster, scratch
from pg_test.resources.hogs import OWN_MOUNTS

MEGABYTE = 2**20


def can_mount() -> bool:
    command = [*OWN_MOUNTS, "mount", "-t", "tmpfs", "small", str(scratch.new_directory("probe-"))]
    return subprocess.run(command, check=False, **scratch.run_as_owner()).returncode == 0


def move_to_small_disk(cluster: Cluster, megabytes: int, *, with_data: bool = False) -> None:
    """Restart the server there. What it writes is gone when it stops."""
    disk, data = scratch.new_directory("disk-"), cluster.data_directory
    steps = [f"mount -t tmpfs -o size={megabytes}m,mode=700 small {disk}"]
    for name in ("pg_wal", "base") if with_data else ("pg_wal",):
        steps += [f"cp -a {data / name} {disk}", f"mount --bind {disk / name} {data / name}"]
    cluster.stop()
    cluster.wrapper = [*OWN_MOUNTS, "sh", "-c", " && ".join([*steps, 'exec "$0" "$@"'])]
    cluster.start()


def free_megabytes(cluster: Cluster) -> float:
    disk = os.statvfs(f"/proc/{cluster.pid}/root{cluster.data_directory}/pg_wal")
    return disk.f_bavail * disk.f_frsize / MEGABYTE
