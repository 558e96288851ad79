"""Small conveniences over psycopg connections."""

import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import psycopg
from psycopg.errors import Diagnostic
from psycopg.rows import dict_row

from .waiting import PATIENCE_SECONDS

Connection = psycopg.Connection[tuple[Any, ...]]
Row = dict[str, Any]
Parameters = Sequence[Any] | Mapping[str, Any] | None

REFUSED = "53000"


def rows(connection: Connection, query: str, parameters: Parameters = None) -> list[Row]:
    """Run a statement, and return its rows as dicts: none if it has no result."""
    with connection.cursor(row_factory=dict_row) as cursor:
        cursor.execute(query, parameters)
        return cursor.fetchall() if cursor.description else []


def scalar(connection: Connection, query: str, parameters: Parameters = None) -> Any:
    """The value of a query that gives one row of one column."""
    [(value,)] = connection.execute(query, parameters).fetchall()
    return value


def attempt(connection: Connection, query: str, parameters: Parameters = None) -> Diagnostic | None:
    """Run a statement. Return the refusal's fields if it is refused; other errors are raised."""
    try:
        connection.execute(query, parameters)
    except psycopg.Error as error:
        if error.sqlstate != REFUSED:
            raise
        return error.diag
    return None


def refusal(connection: Connection, query: str, parameters: Parameters = None) -> Diagnostic:
    """Run a statement that must be refused, and return the error's fields."""
    refused = attempt(connection, query, parameters)
    if refused is None:
        raise AssertionError(f"not refused: {query[:200]}")
    return refused


def fields(diagnostic: Diagnostic) -> Row:
    """Every field of an error or a notice, by psycopg's name for it."""
    names = (name for name, member in vars(Diagnostic).items() if isinstance(member, property))
    return {name: getattr(diagnostic, name) for name in names}


def notices(connection: Connection) -> list[Row]:
    """A list that grows by the `fields` of each notice or warning from now on."""
    received: list[Row] = []
    connection.add_notice_handler(lambda notice: received.append(fields(notice)))
    return received


class Background:
    """A statement that runs on its own thread, starting at once."""

    def __init__(self, connection: Connection, query: str, parameters: Parameters = None) -> None:
        self.connection = connection
        self.pid = connection.info.backend_pid
        #: Seconds from sending to the answer, once that has come.
        self.elapsed = 0.0
        self._rows: list[Row] = []
        self._error: psycopg.Error | None = None
        self._thread = threading.Thread(target=self._run, args=(query, parameters), daemon=True)
        self._thread.start()

    def done(self) -> bool:
        return not self._thread.is_alive()

    def join(self, timeout: float = PATIENCE_SECONDS) -> psycopg.Error | None:
        """Wait for the end, and return the error if there was one."""
        self._thread.join(timeout)
        if not self.done():
            raise TimeoutError(f"backend {self.pid} is still busy after {timeout:g} s")
        return self._error

    def result(self, timeout: float = PATIENCE_SECONDS) -> list[Row]:
        """Wait for the end, and return the rows or raise the error."""
        if error := self.join(timeout):
            raise error
        return self._rows

    def error(self, timeout: float = PATIENCE_SECONDS) -> psycopg.Error:
        """Wait for the end of a statement that must fail."""
        if error := self.join(timeout):
            return error
        raise AssertionError(f"the statement of backend {self.pid} did not fail")

    def _run(self, query: str, parameters: Parameters) -> None:
        start = time.monotonic()
        try:
            self._rows = rows(self.connection, query, parameters)
        except psycopg.Error as error:
            self._error = error
        self.elapsed = time.monotonic() - start
