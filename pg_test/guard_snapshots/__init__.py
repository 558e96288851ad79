"""The `snapshots` guard, and `max_transaction_age`."""

import psycopg
import pytest


def failure(connection, query):
    """The error that the query must give."""
    with pytest.raises(psycopg.Error) as raised:
        connection.execute(query)
    return raised.value.diag
