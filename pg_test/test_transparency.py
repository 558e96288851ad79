"""With every statement governed, a client sees exactly what stock Postgres would show it."""

import re
from pathlib import Path

import psycopg
import pytest

from pg_test import govern_everything
from pg_test.harness import installation, notices
from pg_test.harness.client import fields

CORPUS = re.findall(
    r"^(?!--)\S.*(?:\n .*)*",
    Path(__file__).with_name("transparency.sql").read_text(encoding="utf-8"),
    re.MULTILINE,
)
NEIGHBOURS = "pg_stat_statements,auto_explain"
NEIGHBOUR_SETTINGS = {
    "pg_stat_statements.track": "all",
    "auto_explain.log_min_duration": 0,
    "auto_explain.log_analyze": True,
    "auto_explain.log_nested_statements": True,
}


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
@pytest.mark.parametrize(
    "libraries",
    ["traffic_control", f"traffic_control,{NEIGHBOURS}", f"{NEIGHBOURS},traffic_control"],
)
def test_the_corpus_matches_stock_postgres(make_cluster, libraries, extended):
    settings = {"autovacuum": False}
    has_neighbours = NEIGHBOURS in libraries
    if has_neighbours:
        if not installation().has_module("pg_stat_statements"):
            pytest.skip("this Postgres was built without contrib")
        settings |= {"shared_preload_libraries": NEIGHBOURS, **NEIGHBOUR_SETTINGS}
    stock = make_cluster(settings, preload=False)
    ours = make_cluster(
        {**settings, **govern_everything.SETTINGS, "shared_preload_libraries": libraries},
        create_extension=False,
    )

    expected, actual = list(observe(stock, extended)), list(observe(ours, extended))
    differences = [
        f"ours:  {a}\nstock: {e}" for a, e in zip(actual, expected, strict=True) if a != e
    ]
    assert not differences, "\n\n".join(differences)
    if has_neighbours:
        assert neighbours_records(ours) == neighbours_records(stock)

    # The comparison means something only if the corpus was governed, and filled in every field.
    assert govern_everything.count_governed(ours) > len(CORPUS) / 2
    errors = [seen["error"] for seen in expected if seen["error"]]
    assert len({error["sqlstate"] for error in errors}) > 35
    assert all(any(error[name] for error in errors) for name in errors[0])
