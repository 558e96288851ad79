"""What most tests need: a single budget, `b`, for the statements that carry `TAG`."""

import os
import socket
from pathlib import Path
from typing import Any

from psycopg.errors import Diagnostic

from pg_test.harness import Background, Cluster, Connection, refusal

TAG = "/*job='b'*/"
TAGGED = f"SELECT 1 {TAG}"
RULE = {"budget": "b", "tags": {"job": "b"}}
EVERYTHING = {"budget": "b"}

#: On one CPU this drains 0.1 ms a second, so for a test's purposes debt stays where it is. A
#: statement that paused for it would never end.
SLOW_DRAIN = {"server_share": 0.01, "overrun": "allow"}
#: Longer than any test runs: a wait this long must be ended by something else.
FOREVER = "1 h"


def budget(name: str = "b", /, **limits: object) -> dict[str, object]:
    return {"name": name, "mode": "enforce", **limits}


def govern(cluster: Cluster, rule: dict[str, Any] = RULE, /, **limits: object) -> None:
    """Make `b`, with these limits, the whole policy of a server that counts as one CPU."""
    cluster.set_policy([budget(**limits)], [rule], cpus=1)


def message(limit: str, name: str = "b") -> str:
    return f'Traffic Control: budget "{name}" exceeded {limit}'


def assert_refused(
    connection: Connection, limit: str, query: str = TAGGED, name: str = "b"
) -> Diagnostic:
    refused = refusal(connection, query)
    assert refused.message_primary == message(limit, name)
    return refused


def counters(cluster: Cluster, *names: str, of: str = "b") -> tuple[Any, ...]:
    row = cluster.budget(of)
    return tuple(row[name] for name in names)


def debt(cluster: Cluster, name: str = "b") -> float:
    return float(sum(row["debt_ms"] for row in cluster.view("buckets", budget=name)))


def enqueue(
    cluster: Cluster, query: str = TAGGED, connection: Connection | None = None, name: str = "b"
) -> Background:
    """Send a statement, and return once it is waiting in a budget's queue."""
    before = cluster.budget(name)["waiting"]
    statement = Background(connection or cluster.connect(), query)
    cluster.wait_for_budget(name, waiting=before + 1)
    return statement


def drop_socket(connection: Connection) -> None:
    """Vanish as a killed client does, without a word to the server."""
    with socket.socket(fileno=os.dup(connection.fileno())) as duplicate:
        duplicate.shutdown(socket.SHUT_RDWR)


def kernel_cpu_ms(pid: int, *, of_children: bool = False) -> float:
    """The CPU time that the kernel has counted for a process, or for its ended children."""
    after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks = after_name[13:15] if of_children else after_name[11:13]
    return sum(map(int, ticks)) * 1000 / os.sysconf("SC_CLK_TCK")
