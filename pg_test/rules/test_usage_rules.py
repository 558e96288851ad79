"""The `rule` of a row of `usage` matches that row's statements."""

import pytest

from pg_test.harness import refusal, wait_until
from pg_test.jobs import CLOSED


@pytest.mark.parametrize(("key", "value"), [("application_name", " web "), ("job", "\tsync\n")])
def test_a_value_with_spaces_at_its_ends(cluster, key, value):
    padded, plain = (cluster.connect(application_name=name) for name in (" web ", "web"))
    statement = "SELECT pg_sleep(0.01) /*job='%09sync%0A'*/"
    [row] = wait_until(
        lambda: padded.execute(statement) and cluster.view("usage", key=key, value=value)
    )
    budget = {"name": "shut", "mode": "enforce", **CLOSED}
    cluster.set_policy([budget], [{"budget": "shut", **row["rule"]}])
    refusal(padded, statement)
    plain.execute("SELECT 1 /*job='sync'*/")
