"""A PgBouncer in transaction mode, on loopback, in front of a test cluster."""

import contextlib
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator

import psycopg
from psycopg import pq

from pg_test.harness import DATABASE, USER, Cluster, Connection, free_port, scratch, wait_until


def _program() -> str:
    # Debian installs it outside an ordinary user's PATH.
    found = shutil.which("pgbouncer", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if found is None:
        raise FileNotFoundError("pgbouncer is not installed")
    return found


@contextlib.contextmanager
def pgbouncer(cluster: Cluster, pool_size: int) -> Iterator[Callable[..., Connection]]:
    """Yield a function that connects a client over TCP. The pool uses the Unix socket."""
    directory, port = scratch.new_directory("pgbouncer-"), free_port()
    (directory / "users").write_text(f'"{USER}" ""\n')
    (directory / "pgbouncer.ini").write_text(
        f"""[databases]
{DATABASE} = host={cluster.directory} port={cluster.port}
[pgbouncer]
listen_addr = {cluster.host}
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = users
pool_mode = transaction
default_pool_size = {pool_size}
"""
    )
    scratch.give_to_owner(directory)
    with contextlib.ExitStack() as stack:

        def connect(**parameters: str) -> Connection:
            conninfo = cluster.conninfo(port=str(port), **parameters)
            client = psycopg.connect(conninfo, autocommit=True, prepare_threshold=None)
            stack.callback(client.close)
            return client

        def is_listening() -> bool:
            if process.poll() is not None:
                raise RuntimeError(f"pgbouncer exited with {process.returncode}")
            return pq.PGconn.ping(cluster.conninfo(port=str(port)).encode()) == pq.Ping.OK

        command = [_program(), "--quiet", "pgbouncer.ini"]
        process = subprocess.Popen(command, cwd=directory, **scratch.run_as_owner())
        stack.enter_context(process)
        stack.callback(process.kill)
        wait_until(is_listening, "pgbouncer to listen")
        yield connect
