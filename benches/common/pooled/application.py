"""Starts an application's processes, tells them what to send, and gathers their records."""

import multiprocessing
import subprocess
import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Connection
from typing import Any

from pg_test.clients.pgbouncer import pgbouncer
from pg_test.harness import DATABASE, PROJECT_ROOT, USER, Cluster

from . import process
from .requests import Requests
from .route import Route

_ANSWER_SECONDS = 60


@dataclass(frozen=True)
class Pool:
    #: The `application_name`. `{process}` in it becomes each process's number.
    name: str = "shop"
    #: Connections in all. The processes share them out, and each has a line of its own.
    size: int = 20
    processes: int = 1
    user: str = USER
    database: str = DATABASE
    #: Seconds after which a request leaves the line.
    patience: float = 1
    #: If set, the connections go to a PgBouncer in transaction mode, with so many to the server.
    pgbouncer_size: int | None = None
    #: Settings of each connection. PgBouncer takes none.
    settings: Mapping[str, str] = field(default_factory=dict)


class Application:
    """It is connected once made, and sends nothing until it is given routes."""

    def __init__(self, cluster: Cluster, pool: Pool) -> None:
        self.pool = pool
        #: The notices and warnings that it had received when `requests` was last called.
        self.notices: list[str] = []
        self._routes: dict[str, Route] = {}
        self._ended, self._overdue = Requests(), Requests()
        self._pipes: list[Connection] = []
        with ExitStack() as self._resources:
            address = self._address(cluster)
            for number, size in enumerate(self._shares(pool.size)):
                name = pool.name.format(process=number)
                conninfo = cluster.conninfo(
                    pool.user, pool.database, application_name=name, **address
                )
                self._start_process().send((conninfo, size, pool.patience, number))
            if failure := self.connect():
                raise ConnectionError(failure)
            self._resources = self._resources.pop_all()

    def __enter__(self) -> "Application":
        return self

    def __exit__(self, *_exception: object) -> None:
        self._pipes = []
        self._resources.close()

    def serve(self, *routes: Route) -> None:
        """Begin these routes. Each replaces any route of the same name."""
        for route in routes:
            self._routes[route.name] = route
            rate = route.rate / self.pool.processes
            shares = self._shares(route.clients)
            self._ask(("serve", replace(route, rate=rate, clients=it)) for it in shares)

    def change(self, name: str, **changes: Any) -> None:
        """Change a route's rate, values or SQL for the requests that arrive from now on."""
        self.serve(replace(self._routes[name], **changes))

    def stop(self, *names: str) -> None:
        """Let no more requests of these routes arrive."""
        for name in names:
            self.change(name, rate=0, clients=0)

    def enqueue(self, route: Route, count: int) -> None:
        """Let so many requests arrive at once."""
        self._ask(("enqueue", route, share) for share in self._shares(count))

    def disconnect(self) -> None:
        """Close every connection until `connect`. Requests still arrive."""
        self._ask([("disconnect",)] * len(self._pipes))

    def connect(self) -> str | None:
        """Fill the pool. If that fails, return why; the application keeps trying."""
        return next(filter(None, self._ask([("connect",)] * len(self._pipes))), None)

    def requests(self) -> Requests:
        """Every request so far, except those that are unanswered and may yet be served."""
        if reports := self._ask([("report",)] * len(self._pipes)):
            self._overdue = Requests(it for report in reports for it in report.overdue)
        for report in reports:
            self._ended += report.ended
            self.notices += report.notices
        return Requests(self._ended + self._overdue)

    def _address(self, cluster: Cluster) -> dict[str, str]:
        options = " ".join(f"-c {name}={value}" for name, value in self.pool.settings.items())
        if self.pool.pgbouncer_size is None:
            return {"options": options}
        connect = self._resources.enter_context(pgbouncer(cluster, self.pool.pgbouncer_size))
        with connect() as client:
            return {"options": options, "port": str(client.info.port)}

    def _start_process(self) -> Connection:
        pipe, far_end = multiprocessing.Pipe()
        with far_end:
            program = f"from {process.__name__} import main; main({far_end.fileno()})"
            # Linux shares the CPUs among sessions, so in ours it would compete with our own work.
            child = subprocess.Popen(
                [sys.executable, "-c", program],
                cwd=PROJECT_ROOT,
                pass_fds=[far_end.fileno()],
                start_new_session=True,
            )
        self._resources.enter_context(pipe)
        self._resources.enter_context(child)
        self._resources.callback(child.kill)
        self._pipes.append(pipe)
        return pipe

    def _shares(self, total: int) -> list[int]:
        count = self.pool.processes
        return [total // count + (number < total % count) for number in range(count)]

    def _ask(self, commands: Iterable[tuple[object, ...]]) -> list[Any]:
        """Send each process its command, and return their answers."""
        for pipe, command in zip(self._pipes, commands, strict=True):
            pipe.send(command)
        if not all(pipe.poll(_ANSWER_SECONDS) for pipe in self._pipes):
            raise TimeoutError(f"the application has not answered for {_ANSWER_SECONDS} s")
        return [pipe.recv() for pipe in self._pipes]
