"""A libpq connection that works through one request's steps, and never waits for the server."""

import time
from collections import deque
from collections.abc import Callable, Iterable

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGresult

from .requests import Error
from .route import Statement, Step

CONNECTION_FAILURE = "08006"

_ROLLBACK = Statement(b"ROLLBACK")
_FIELDS = (
    pq.DiagnosticField.MESSAGE_PRIMARY,
    pq.DiagnosticField.MESSAGE_DETAIL,
    pq.DiagnosticField.MESSAGE_HINT,
)


class PooledConnection:
    def __init__(self, conninfo: str, on_notice: Callable[[str], None]) -> None:
        self._libpq = pq.PGconn.connect(conninfo.encode())
        if self.is_broken:
            raise ConnectionError(self._libpq.get_error_message())
        self._libpq.notice_handler = lambda notice: on_notice(_texts(notice)[0])
        self._socket = self._libpq.socket
        self._prepared: dict[bytes, bytes] = {}
        self._steps: deque[Step] = deque()
        self._sent, self._sent_at = _ROLLBACK, 0.0
        self._is_preparing = False
        #: The first error of the present request.
        self.error: Error | None = None
        #: While the application sends nothing, the time at which to call `advance`.
        self.paused_until: float | None = None

    def fileno(self) -> int:
        return self._socket

    @property
    def is_broken(self) -> bool:
        return self._libpq.status != pq.ConnStatus.OK

    def close(self) -> None:
        self._libpq.finish()

    def begin(self, steps: Iterable[Step]) -> bool:
        """This, `advance` and `read` each return whether the request has ended."""
        self._steps, self.error = deque(steps), None
        return self.advance()

    def advance(self) -> bool:
        self.paused_until = None
        if self.error:
            if self.is_broken or self._libpq.transaction_status == pq.TransactionStatus.IDLE:
                return True
            self._steps = deque([_ROLLBACK])
        if not self._steps:
            return True
        step = self._steps.popleft()
        if not isinstance(step, Statement):
            self.paused_until = time.monotonic() + step
            return False
        try:
            self._send(step)
        except psycopg.OperationalError as failure:
            return self._lose(failure)
        return False

    def read(self) -> bool:
        """Call it when the socket is readable."""
        try:
            self._libpq.consume_input()
        except psycopg.OperationalError as failure:
            return self._lose(failure)
        while not self._libpq.is_busy():
            if (result := self._libpq.get_result()) is None:
                if self._is_preparing and self.error:
                    del self._prepared[self._sent.text]
                return self.advance()
            if result.status == pq.ExecStatus.FATAL_ERROR:
                code = result.error_field(pq.DiagnosticField.SQLSTATE)
                self._fail(code.decode() if code else CONNECTION_FAILURE, *_texts(result))
        return False

    def _send(self, statement: Statement) -> None:
        self._sent, self._sent_at, self._is_preparing = statement, time.monotonic(), False
        if statement.parameters is None:
            self._libpq.send_query(statement.text)
        elif name := self._prepared.get(statement.text):
            self._libpq.send_query_prepared(name, statement.parameters)
        else:
            name = self._prepared[statement.text] = b"s%d" % len(self._prepared)
            self._is_preparing = True
            self._steps.appendleft(statement)
            self._libpq.send_prepare(name, statement.text)

    def _lose(self, failure: psycopg.OperationalError) -> bool:
        self._fail(CONNECTION_FAILURE, str(failure))
        self.close()
        return True

    def _fail(self, sqlstate: str, message: str, detail: str = "", hint: str = "") -> None:
        if not self.error:
            after = time.monotonic() - self._sent_at
            self.error = Error(sqlstate, message, detail, hint, self._sent.text.decode(), after)


def _texts(result: PGresult) -> list[str]:
    return [(result.error_field(it) or b"").decode(errors="replace") for it in _FIELDS]
