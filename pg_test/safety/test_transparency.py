"""With every statement governed, a client sees exactly what stock Postgres would show it."""

import re
from pathlib import Path

import psycopg
import pytest

from pg_test.govern_everything import SETUPS
from pg_test.harness import notices
from pg_test.harness.client import fields

CORPUS = re.findall(
    r"^(?!--)\S.*(?:\n .*)*",
    Path(__file__).with_name("transparency.sql").read_text(encoding="utf-8"),
    re.MULTILINE,
)


def observe(cluster, extended):
    """For each statement of the corpus, all that the client is told."""
    connection = cluster.connect_superuser()
    received = notices(connection)
    for statement in CORPUS:
        seen = {"statement": statement, "results": [], "error": None}
        try:
            # Asking for binary results is what makes psycopg use the extended protocol.
            cursor = connection.execute(statement, binary=extended)
            for _ in cursor.results():
                result = cursor.pgresult
                cells = [
                    [result.get_value(row, column) for column in range(result.nfields)]
                    for row in range(result.ntuples)
                ]
                columns = [tuple(column) for column in cursor.description or []]
                seen["results"].append((result.command_status, columns, cells))
        except psycopg.Error as error:
            seen["error"] = fields(error.diag)
        yield {**seen, "notices": received[:], "state": connection.info.transaction_status}
        received.clear()


def neighbours_records(cluster):
    plans = re.findall(r"Query Text: .*", cluster.log_since())
    cluster.sql("CREATE EXTENSION pg_stat_statements")
    return plans, cluster.sql(
        "SELECT queryid, toplevel, calls, rows, query FROM pg_stat_statements ORDER BY 1, 2, 3"
    )


@pytest.mark.parametrize("extended", [False, True], ids=["simple", "extended"])
@pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)
def test_the_corpus_matches_stock_postgres(make_cluster, setup, extended):
    if not setup.is_available():
        pytest.skip("this Postgres was built without contrib")
    stock = make_cluster({"autovacuum": False, **setup.stock_settings()}, preload=False)
    ours = make_cluster({"autovacuum": False, **setup.settings()}, create_extension=False)

    expected, actual = list(observe(stock, extended)), list(observe(ours, extended))
    differences = [
        f"ours:  {a}\nstock: {e}" for a, e in zip(actual, expected, strict=True) if a != e
    ]
    assert not differences, "\n\n".join(differences)
    if setup.neighbours:
        assert neighbours_records(ours) == neighbours_records(stock)

    # The comparison means something only if the corpus was governed, and filled in every field.
    assert setup.count_statements(ours) > len(CORPUS) / 2
    errors = [seen["error"] for seen in expected if seen["error"]]
    assert len({error["sqlstate"] for error in errors}) > 35
    assert all(any(error[name] for error in errors) for name in errors[0])
