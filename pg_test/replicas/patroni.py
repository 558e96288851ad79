"""Three Patroni members, their etcd and a PgBouncer, all on loopback."""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path
from typing import Any

import psycopg

from pg_test.harness import (
    SUPERUSER,
    USER,
    Connection,
    free_port,
    installation,
    scratch,
    wait_until,
)

HOST = "127.0.0.1"
PATIENCE_SECONDS = 120
_QUICK = {"ttl": 10, "loop_wait": 1, "retry_timeout": 4}


class Process:
    """A program with a directory and a log of its own."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.directory = scratch.new_directory(f"{name}-")
        self.log_file = self.directory / "output.log"
        self._process: subprocess.Popen[bytes] | None = None

    def write(self, name: str, text: str) -> Path:
        path = self.directory / name
        path.write_text(text)
        scratch.give_to_owner(path)
        return path

    def run(self, *command: str | Path) -> None:
        environment = {
            name: value
            for name, value in installation().environment().items()
            # These could lead it to another cluster.
            if not name.upper().startswith(("PATRONI", "ETCD")) and "PROXY" not in name.upper()
        }
        with self.log_file.open("ab") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.directory,
                env=environment,
                start_new_session=True,
                **scratch.run_as_owner(),
            )
        scratch.at_exit.callback(self.kill)

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None


class Member(Process):
    def __init__(self, name: str, etcd: str, settings: dict[str, Any]) -> None:
        super().__init__(name)
        self.port = free_port()
        api, postgres = f"{HOST}:{free_port()}", f"{HOST}:{self.port}"
        configuration = {
            "scope": "shop",
            "name": name,
            "restapi": {"listen": api, "connect_address": api},
            "etcd3": {"hosts": etcd},
            "watchdog": {"mode": "off"},
            "bootstrap": {
                "dcs": _QUICK | settings,
                "initdb": [{"auth": "trust"}, {"encoding": "UTF8"}, "no-sync"],
            },
            "postgresql": {
                "listen": postgres,
                "connect_address": postgres,
                "data_dir": str(self.directory / "data"),
                "bin_dir": str(installation().bindir),
                "pgpass": str(self.directory / "pgpass"),
                "basebackup": {"checkpoint": "fast"},
                "authentication": {
                    "superuser": {"username": SUPERUSER},
                    "replication": {"username": "replicator"},
                },
                "parameters": {
                    "unix_socket_directories": str(self.directory),
                    "shared_buffers": "32MB",
                    "fsync": "off",
                },
            },
        }
        self.configuration = self.write("patroni.yml", json.dumps(configuration))
        self.start()

    def start(self) -> None:
        self.run("patroni", self.configuration)

    def kill(self) -> None:
        """As a power cut would: Patroni, and then its Postgres."""
        if self._process is None:
            return
        super().kill()
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            pid = int((self.directory / "data/postmaster.pid").read_text().split()[0])
            if Path(f"/proc/{pid}/cwd").resolve() == self.directory / "data":
                os.kill(pid, signal.SIGKILL)


class PatroniCluster:
    """`settings` are its dynamic configuration. PgBouncer has a database for each member."""

    def __init__(self, settings: dict[str, Any]) -> None:
        installation().install_extension()
        self.etcd, self.pooler = Process("etcd"), Process("pgbouncer")
        clients, peers = f"{HOST}:{free_port()}", f"http://{HOST}:{free_port()}"
        self.etcd.run(
            "etcd",
            "--name=etcd",
            f"--initial-cluster=etcd={peers}",
            f"--listen-peer-urls={peers}",
            f"--initial-advertise-peer-urls={peers}",
            f"--listen-client-urls=http://{clients}",
            f"--advertise-client-urls=http://{clients}",
        )
        self.members = [Member(f"node{number}", clients, settings) for number in (1, 2, 3)]
        self.port = free_port()
        databases = (
            f"{it.name} = host={HOST} port={it.port} dbname=postgres" for it in self.members
        )
        self.pooler.write("users", f'"{USER}" ""\n"{SUPERUSER}" ""\n')
        lines = (
            "[databases]",
            *databases,
            "[pgbouncer]",
            f"listen_addr = {HOST}",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = trust",
            "auth_file = users",
            "pool_mode = transaction",
            "server_login_retry = 0.05",
            "query_wait_timeout = 1",
            "client_login_timeout = 1",
            "log_connections = 0",
            "log_disconnections = 0",
        )
        self.pooler.run("pgbouncer", self.pooler.write("pgbouncer.ini", "\n".join(lines) + "\n"))

    def processes(self) -> list[Process]:
        return [self.pooler, *self.members, self.etcd]

    def connect(self, member: Member, user: str = USER) -> Connection:
        """Through PgBouncer."""
        return psycopg.connect(
            host=HOST,
            port=self.port,
            dbname=member.name,
            user=user,
            sslmode="disable",
            gssencmode="disable",
            autocommit=True,
            prepare_threshold=None,
        )

    def ask(self, member: Member, query: str) -> Any:
        """A superuser's query for one value; None while the member is down."""
        with contextlib.suppress(psycopg.OperationalError), self.connect(member, SUPERUSER) as db:
            return db.execute(query).fetchall()[0][0]
        return None

    def wait_for_primary(self, standbys: int) -> Member:
        """The member that leads, once it has that many standbys and one is synchronous."""
        leads = (
            f"SELECT NOT pg_is_in_recovery() AND count(*) = {standbys}"
            " AND bool_or(sync_state = 'sync') FROM pg_stat_replication WHERE state = 'streaming'"
        )

        def find() -> Member | None:
            listed = json.loads(self.control("list", "--format=json", check=False) or "[]")
            roles = {row["Role"]: row["Member"] for row in listed}
            leaders = (it for it in self.members if it.name == roles.get("Leader"))
            found = (it for it in leaders if "Sync Standby" in roles and self.ask(it, leads))
            return next(found, None)

        return wait_until(find, f"a primary with {standbys} standbys", PATIENCE_SECONDS)

    def control(self, *arguments: str, check: bool = True) -> str:
        """Run patronictl."""
        command = ["patronictl", "-c", str(self.members[0].configuration), *arguments]
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            check=check,
            timeout=PATIENCE_SECONDS,
            env={"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8"},
        ).stdout
