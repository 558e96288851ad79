"""A reload reaches a connection that is idle in a transaction, between two fetches."""

import pytest

from pg_test.harness import attempt, hold_slot, refusal, scalar
from pg_test.jobs import CLOSED, limit_jobs

ONE = {"max_concurrency": 1}


@pytest.fixture(params=["WITHOUT HOLD", "WITH HOLD"])
def reader(request, cluster, app):
    """Has read the first row of a cursor under the budget `report`."""
    limit_jobs(cluster, other=ONE, report=ONE)
    app.execute("BEGIN")
    app.execute(f"DECLARE c CURSOR {request.param} FOR SELECT generate_series(1, 9) /*job=report*/")
    assert scalar(app, "FETCH c") == 1
    return app


def assert_ends_cleanly(cluster, reader):
    assert scalar(reader, "FETCH c") == 2
    reader.execute("COMMIT; CLOSE ALL")
    assert [budget for budget in cluster.view("budgets") if budget["running"]] == []


def test_a_budget_that_closes_spares_the_cursor_but_not_new_statements(cluster, reader):
    limit_jobs(cluster, report=CLOSED)
    reader.execute("SAVEPOINT one")
    refusal(reader, "SELECT 1 /*job=report*/")
    reader.execute("ROLLBACK TO one")
    assert_ends_cleanly(cluster, reader)
    assert cluster.budget("report")["admitted"] == 1


def test_a_budget_that_goes_leaves_nothing_to_the_one_in_its_place(cluster, reader):
    limit_jobs(cluster, other=ONE, successor=ONE)
    assert_ends_cleanly(cluster, reader)
    assert [budget["used_ms"] for budget in cluster.view("budgets")] == [0, 0]
    assert attempt(reader, "SELECT 1 /*job=successor*/") is None


def test_a_budget_that_moves_is_still_charged(cluster, reader):
    before = cluster.budget("report")["used_ms"]
    limit_jobs(cluster, report=ONE, other=ONE)
    assert_ends_cleanly(cluster, reader)
    assert cluster.budget("report")["used_ms"] > before
    assert cluster.budget("other")["used_ms"] == 0


def test_a_budget_that_goes_and_comes_back_has_exactly_its_slots(cluster, reader):
    limit_jobs(cluster)
    limit_jobs(cluster, report=ONE)
    assert_ends_cleanly(cluster, reader)
    with hold_slot(cluster, "/*job=report*/"):
        refusal(reader, "SELECT 1 /*job=report*/")


def test_turning_the_extension_off_leaves_no_slot_behind(cluster, reader):
    cluster.configure({"traffic_control.enabled": False})
    assert_ends_cleanly(cluster, reader)
