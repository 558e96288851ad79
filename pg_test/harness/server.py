"""One Postgres server as a process: its files, its settings, its log, starting and stopping."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from psycopg import pq
from psycopg.conninfo import make_conninfo

from . import scratch
from .installation import SUPERUSER, Installation
from .waiting import wait_until

HOST = "127.0.0.1"
DATABASE = "postgres"
USER = "app"

_SHUTDOWN_SIGNALS = {"smart": signal.SIGTERM, "fast": signal.SIGINT, "immediate": signal.SIGQUIT}


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def _quote_setting(value: object) -> str:
    if isinstance(value, bool):
        value = "on" if value else "off"
    elif isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False)
    return "'" + str(value).replace("\\", "\\\\").replace("'", "''") + "'"


class Server:
    """A postmaster on loopback, with a directory of its own that also holds its socket."""

    host = HOST

    def __init__(self, installation: Installation) -> None:
        self.installation = installation
        self.directory = scratch.new_directory("server-")
        self.data_directory = self.directory / "data"
        self.log_file = self.directory / "server.log"
        self.log_file.touch()
        self.port = free_port()
        self.settings: dict[str, object] = {}
        #: Extra arguments of `postgres`, and a program to run it under, such as valgrind.
        self.arguments: Sequence[str] = ()
        self.wrapper: Sequence[str] = ()
        self._process: subprocess.Popen[bytes] | None = None
        scratch.at_exit.callback(self.close)

    @property
    def major(self) -> int:
        return self.installation.major

    @property
    def pid(self) -> int:
        """The postmaster's process id."""
        if self._process is None:
            raise RuntimeError("the server is not running")
        return self._process.pid

    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def is_ready(self) -> bool:
        return pq.PGconn.ping(self.conninfo(SUPERUSER).encode()) == pq.Ping.OK

    def conninfo(self, user: str = USER, dbname: str = DATABASE, **parameters: str) -> str:
        """A libpq connection string. `host=str(server.directory)` chooses the Unix socket."""
        address = {"host": HOST, "port": str(self.port), "user": user, "dbname": dbname}
        plain = {"sslmode": "disable", "gssencmode": "disable"}
        return make_conninfo("", **(address | plain | parameters))

    def environment(self, user: str = USER, dbname: str = DATABASE) -> dict[str, str]:
        """An environment in which libpq programs connect to this server."""
        address = {"PGHOST": HOST, "PGPORT": str(self.port), "PGUSER": user, "PGDATABASE": dbname}
        return self.installation.environment() | address

    def run(
        self,
        program: str,
        *arguments: str | Path,
        user: str = USER,
        dbname: str = DATABASE,
        stdin: str = "",
        check: bool = True,
        timeout: float = 300,
    ) -> subprocess.CompletedProcess[str]:
        """Run psql, pgbench, pg_dump or the like against this server, in its directory."""
        return self.installation.run(
            program,
            *arguments,
            stdin=stdin,
            env=self.environment(user, dbname),
            cwd=self.directory,
            check=check,
            timeout=timeout,
        )

    def write_file(self, name: str, content: str | bytes) -> Path:
        """Write a file that the server can read; `name` is relative to the data directory."""
        path = self.data_directory / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        scratch.give_to_owner(path)
        return path

    def write_settings(self, changes: Mapping[str, object]) -> None:
        """Change postgresql.conf without reloading. None removes; lists and dicts become JSON."""
        merged = {**self.settings, **changes}
        self.settings = {name: value for name, value in merged.items() if value is not None}
        address = {
            "listen_addresses": HOST,
            "port": self.port,
            "unix_socket_directories": self.directory,
        }
        lines = (f"{k} = {_quote_setting(v)}\n" for k, v in (address | self.settings).items())
        self.write_file("postgresql.conf", "".join(lines))

    def start(self) -> None:
        """Start, and wait until connections are accepted."""
        mark = self.log_mark()
        self._launch()
        # Another process can take the port between our choosing it and the server binding it.
        while not self.is_running() and "Address already in use" in self.log_since(mark):
            mark, self.port = self.log_mark(), free_port()
            self._launch()
        if not self.is_running():
            raise RuntimeError(f"the server did not start:\n{self.log_since(mark)}")

    def stop(self, mode: str = "fast") -> None:
        """Shut down in one of pg_ctl's modes, and wait until that is done."""
        if self._process is not None:
            self._process.send_signal(_SHUTDOWN_SIGNALS[mode])
            self._process.wait(timeout=60 if mode != "immediate" else 15)
            self._process = None

    def restart(self, mode: str = "fast") -> None:
        self.stop(mode)
        self.start()

    def close(self) -> None:
        """Stop the server and remove its files. Safe to call twice."""
        try:
            self.stop("immediate")
        except subprocess.TimeoutExpired:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
        shutil.rmtree(self.directory, ignore_errors=True)

    def log_mark(self) -> int:
        """The log's present length, for `log_since`."""
        return self.log_file.stat().st_size

    def log_since(self, mark: int = 0) -> str:
        with self.log_file.open("rb") as log:
            log.seek(mark)
            return log.read().decode(errors="backslashreplace")

    def wait_for_log(self, text: str, mark: int = 0) -> None:
        wait_until(lambda: text in self.log_since(mark), f"{text!r} in the server log")

    def _launch(self) -> None:
        self.write_settings({})
        postgres = self.installation.program("postgres")
        with self.log_file.open("ab") as log:
            self._process = subprocess.Popen(
                [*self.wrapper, postgres, "-D", self.data_directory, *self.arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.directory,
                env=self.installation.environment(),
                # Ctrl-C is for us: we stop the server once its clients are done with.
                start_new_session=True,
                **scratch.run_as_owner(),
            )
        wait_until(lambda: not self.is_running() or self._says_ready(), "the server to start", 120)

    def _says_ready(self) -> bool:
        # The pid file, unlike the port, cannot be answered for by some other server.
        with contextlib.suppress(FileNotFoundError):
            lines = (self.data_directory / "postmaster.pid").read_text().split("\n")
            return lines[0] == str(self.pid) and len(lines) > 7 and lines[7].strip() == "ready"
        return False
