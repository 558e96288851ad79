"""A throwaway server as its users see it: connections, policy and views."""

import contextlib
import os
import signal
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import psycopg
from psycopg.sql import SQL, Identifier, Literal

from . import client
from .client import Connection, Parameters, Row
from .installation import SUPERUSER, installation
from .server import DATABASE, USER, Server
from .waiting import wait_until

__all__ = ["DATABASE", "SUPERUSER", "USER", "Cluster"]

_BASE_SETTINGS: dict[str, object] = {
    "fsync": False,
    "jit": False,
    "shared_buffers": "32MB",
    "log_line_prefix": "%m [%p] ",
    "timezone": "UTC",
}
_OTHER_CLIENTS = (
    "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
)


class Cluster(Server):
    """A running server with a superuser `postgres` and an ordinary user `app`.

    With `preload`, the extension is loaded and created; without, this is stock Postgres.
    `settings` go into postgresql.conf, and may set shared_preload_libraries to more than ours.
    """

    def __init__(
        self,
        settings: Mapping[str, object] | None = None,
        *,
        preload: bool = True,
        create_extension: bool = True,
        arguments: Sequence[str] = (),
        wrapper: Sequence[str] = (),
        initdb_options: Sequence[str] = (),
        pg_config: str | None = None,
        primary: "Cluster | None" = None,
    ) -> None:
        self._admin: Connection | None = None
        self._connections: weakref.WeakSet[Connection] = weakref.WeakSet()
        self._standbys: list[Cluster] = []
        super().__init__(primary.installation if primary else installation(pg_config))
        self.arguments, self.wrapper, self.preload = arguments, wrapper, preload
        if preload:
            self.installation.install_extension()
            self.settings["shared_preload_libraries"] = "traffic_control"
        if primary:
            options = ("--checkpoint=fast", "--no-sync", "--no-manifest")
            primary.run("pg_basebackup", "-D", self.data_directory, *options, user=SUPERUSER)
            self.write_file("standby.signal", "")
            self.write_file("postgresql.auto.conf", "")
        else:
            self.installation.create_data_directory(self.data_directory, *initdb_options)
        self.write_settings({**_BASE_SETTINGS, **(settings or {})})
        self._initial_settings = dict(self.settings)
        self.start()
        if not primary:
            self.sql(f"CREATE ROLE {USER} LOGIN; GRANT ALL ON SCHEMA public TO PUBLIC")
            if preload and create_extension:
                self._create_extension()

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def connect(self, user: str = USER, dbname: str = DATABASE, **parameters: str) -> Connection:
        """A new connection in autocommit mode, which prepares nothing unless asked to.

        `parameters` are libpq's, such as `application_name` and `options`.
        """
        conninfo = self.conninfo(user, dbname, **parameters)
        connection = psycopg.connect(conninfo, autocommit=True, prepare_threshold=2**31)
        self._connections.add(connection)
        return connection

    def connect_superuser(self, dbname: str = DATABASE, **parameters: str) -> Connection:
        return self.connect(SUPERUSER, dbname, **parameters)

    @property
    def admin(self) -> Connection:
        """The superuser connection behind `sql` and `view`. It bypasses every rule."""
        if self._admin is None or self._admin.closed:
            self._admin = self.connect_superuser(
                application_name="harness", options="-c traffic_control.bypass=on"
            )
        return self._admin

    def sql(self, query: str, parameters: Parameters = None) -> list[Row]:
        """Run SQL as an ungoverned superuser, and return any rows as dicts."""
        return client.rows(self.admin, query, parameters)

    def scalar(self, query: str, parameters: Parameters = None) -> Any:
        return client.scalar(self.admin, query, parameters)

    def view(self, view: str, /, **equal: object) -> list[Row]:
        """The rows of one of the extension's views, with these values in these columns."""
        found = self.sql(f"SELECT * FROM traffic_control.{view}")
        return [row for row in found if all(row[key] == equal[key] for key in equal)]

    def budget(self, name: str) -> Row:
        [row] = self.view("budgets", name=name)
        return row

    def status(self) -> Row:
        [row] = self.view("status")
        return row

    def wait_for_budget(self, name: str, **expected: object) -> Row:
        """Wait until a budget's row has these values, such as `waiting=2`, and return it."""
        try:
            return wait_until(lambda: self.view("budgets", name=name, **expected))[0]
        except TimeoutError:
            raise TimeoutError(f"wanted {expected}, but found {self.budget(name)}") from None

    def reload(self) -> None:
        """Reload, and return once the new settings hold for every next statement."""
        loaded = "SELECT pg_conf_load_time()"
        before = self.scalar(loaded)
        os.kill(self.pid, signal.SIGHUP)
        wait_until(lambda: self.scalar(loaded) != before, "the reload")
        # The postmaster answers only after it has signalled the last of its children.
        self.is_ready()

    def configure(self, settings: Mapping[str, object]) -> None:
        """Change settings in postgresql.conf, and reload. None removes a setting."""
        self.write_settings(settings)
        self.reload()

    def set_policy(self, budgets: object = None, rules: object = None, **settings: object) -> None:
        """Replace the budgets and rules, change other `traffic_control.*` settings, and reload.

        Lists and dicts are written as JSON, strings as they are.
        """
        ours = {"budgets": budgets, "rules": rules, **settings}
        self.configure({f"traffic_control.{name}": value for name, value in ours.items()})

    def standby(
        self, name: str = "standby", settings: Mapping[str, object] | None = None
    ) -> "Cluster":
        """A streaming hot standby, with the settings that this server was created with."""
        upstream = {"primary_conninfo": self.conninfo(SUPERUSER, application_name=name)}
        merged = {**self._initial_settings, **upstream, **(settings or {})}
        standby = Cluster(merged, preload=self.preload, primary=self)
        self._standbys.append(standby)
        streaming = (
            "SELECT 1 FROM pg_stat_replication WHERE application_name = %s AND state = 'streaming'"
        )
        wait_until(lambda: self.sql(streaming, [name]), f"{name} to stream")
        return standby

    def wait_for_replay(self, standby: "Cluster") -> None:
        """Wait until a standby has replayed all that this server has flushed."""
        position = self.scalar("SELECT pg_current_wal_flush_lsn()::text")
        replayed = "SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn"
        wait_until(lambda: standby.scalar(replayed, [position]), "the standby to catch up")

    def reset(self) -> None:
        """Return to the state after creation: clients, objects, roles, settings and counters."""
        self._close_standbys()
        self._drop_admin()
        terminate = f"SELECT pg_terminate_backend(pid) {_OTHER_CLIENTS}"
        wait_until(lambda: not self.sql(terminate), "the clients to leave")
        self._close_connections(keep=self.admin)
        self._drop_user_objects()
        self.write_file("postgresql.auto.conf", "")
        self.settings = {}
        self.configure(self._initial_settings)
        if self.preload:
            self._create_extension()
            self.sql("SELECT traffic_control.reset()")

    def stop(self, mode: str = "fast") -> None:
        self._drop_admin()
        super().stop(mode)

    def close(self) -> None:
        self._close_standbys()
        super().close()
        self._close_connections()

    def _create_extension(self) -> None:
        # An older library lacks the functions of the newest script.
        older = os.environ.get("TRAFFIC_CONTROL_VERSION")
        version = f" VERSION {Literal(older).as_string()}" if older else ""
        self.sql(f"CREATE EXTENSION IF NOT EXISTS traffic_control{version}")

    def _drop_admin(self) -> None:
        if self._admin is not None:
            self._admin.close()

    def _close_standbys(self) -> None:
        while self._standbys:
            self._standbys.pop().close()

    def _close_connections(self, keep: Connection | None = None) -> None:
        for connection in list(self._connections):
            # A thread that still uses a connection holds its lock, until it sees the server go.
            if connection is not keep and connection.lock.acquire(timeout=5):
                with contextlib.closing(connection):
                    connection.lock.release()

    def _drop_user_objects(self) -> None:
        for row in self.sql("SELECT gid, database FROM pg_prepared_xacts"):
            with self.connect_superuser(row["database"]) as connection:
                connection.execute(SQL("ROLLBACK PREPARED {}").format(row["gid"]))
        # Objects made after initdb have an oid of at least 16384.
        schemas = "nspname !~ '^(pg_|information_schema$|traffic_control$)'"
        roles = f"oid >= 16384 AND rolname <> '{USER}'"
        for listing, drop in (
            ("SELECT evtname FROM pg_event_trigger", "DROP EVENT TRIGGER {0}"),
            ("SELECT datname FROM pg_database WHERE oid >= 16384", "DROP DATABASE {0} (FORCE)"),
            (f"SELECT nspname FROM pg_namespace WHERE {schemas}", "DROP SCHEMA {0} CASCADE"),
            (f"SELECT rolname FROM pg_roles WHERE {roles}", "DROP OWNED BY {0}; DROP ROLE {0}"),
        ):
            for (name,) in self.admin.execute(listing).fetchall():
                self.admin.execute(SQL(drop).format(Identifier(name)))
        self.sql(
            f"DROP OWNED BY {USER}; DROP ROLE {USER}; CREATE ROLE {USER} LOGIN;"
            f"ALTER ROLE {SUPERUSER} RESET ALL; ALTER DATABASE {DATABASE} RESET ALL;"
            "CREATE SCHEMA public; GRANT ALL ON SCHEMA public TO PUBLIC"
        )
