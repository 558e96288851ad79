"""The examples of docs/resources.md."""

from pg_test.docs.examples import Reader


def test_the_page(cluster):
    with Reader(cluster, "docs/resources.md") as reader:
        reader.apply_policy()
        reader.psql()
        reader.psql("app")
    assert cluster.budget("tenants")["cancelled"] == 1
