"""The `snapshots` guard, and `max_transaction_age`."""

import psycopg
import pytest

from pg_test.harness import Connection


def failure(connection: Connection, query: str) -> psycopg.errors.Diagnostic:
    """The error that the query must give."""
    with pytest.raises(psycopg.Error) as raised:
        connection.execute(query)
    return raised.value.diag
