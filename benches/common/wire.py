"""A client that sends ready-made protocol messages, and so costs far less than the server."""

import re
import socket
import struct
from collections.abc import Sequence

from pg_test.harness import DATABASE, USER, Server

_READY = b"Z\0\0\0\5"
_ERROR = re.compile(rb"S(?:ERROR|FATAL)\0V\w+\0C(\w{5})\0M([^\0]*)")
_PROTOCOL_3 = 3 << 16

REFUSED = "53000"
OUT_OF_MEMORY = "53200"
TOO_MANY_CONNECTIONS = "53300"
LIMIT_EXCEEDED = "53400"
CANCELLED = "57014"


def _message(kind: bytes, body: bytes = b"") -> bytes:
    return kind + struct.pack("!i", len(body) + 4) + body


SYNC = _message(b"S")


def query(sql: str) -> bytes:
    return _message(b"Q", sql.encode() + b"\0")


def parse(sql: str, name: str = "") -> bytes:
    return _message(b"P", f"{name}\0{sql}\0".encode() + b"\0\0")


def close(name: str) -> bytes:
    return _message(b"C", f"S{name}\0".encode())


def execute(name: str = "", parameters: Sequence[object] = ()) -> bytes:
    """Bind and Execute, in text format."""
    texts = [str(parameter).encode() for parameter in parameters]
    values = b"".join(struct.pack("!i", len(text)) + text for text in texts)
    bind = f"\0{name}\0".encode() + struct.pack("!hh", 0, len(texts)) + values + b"\0\0"
    return _message(b"B", bind) + _message(b"E", b"\0\0\0\0\0")


class ServerError(Exception):
    def __init__(self, sqlstate: str, message: str) -> None:
        super().__init__(f"{sqlstate}: {message}")
        self.sqlstate = sqlstate


def address(server: Server, *, tcp: bool = False) -> str | tuple[str, int]:
    return (server.host, server.port) if tcp else f"{server.directory}/.s.PGSQL.{server.port}"


class Wire:
    """A connection of the ordinary user. Replies are searched, not parsed: keep results plain."""

    def __init__(self, to: str | tuple[str, int], **settings: str) -> None:
        self.socket = socket.socket(socket.AF_UNIX if isinstance(to, str) else socket.AF_INET)
        self.socket.connect(to)
        if not isinstance(to, str):
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        pairs = {"user": USER, "database": DATABASE, **settings}
        body = "".join(f"{key}\0{value}\0" for key, value in pairs.items()).encode() + b"\0"
        try:
            greeting = self.run(_message(b"", struct.pack("!i", _PROTOCOL_3) + body))
        except ServerError:
            self.socket.close()
            raise
        self.pid: int = struct.unpack_from("!i", greeting, greeting.index(b"K\0\0\0\x0c") + 5)[0]

    def __enter__(self) -> "Wire":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.socket.close()

    def run(self, messages: bytes, replies: int = 1) -> bytes:
        self.socket.sendall(messages)
        return self.receive(replies)

    def receive(self, replies: int = 1) -> bytes:
        """Read up to that many ReadyForQuery messages, and raise the first error among them."""
        received = b""
        while chunk := self.socket.recv(65536):
            received += chunk
            if received[-6:-1] == _READY and received.count(_READY) >= replies:
                break
        if error := _ERROR.search(received):
            raise ServerError(error[1].decode(), error[2].decode())
        if not chunk:
            raise ConnectionError("the server closed the connection")
        return received

    def is_admitted(self, messages: bytes) -> bool:
        try:
            self.run(messages)
        except ServerError as error:
            if error.sqlstate != REFUSED:
                raise
            return False
        return True
