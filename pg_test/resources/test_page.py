"""The examples of these limits in docs/overload.md."""

from pg_test.docs.examples import Reader


def test_the_page(cluster):
    with Reader(cluster, "docs/overload.md") as reader:
        reader.apply_policy()
        reader.psql("app")
        reader.psql()
    assert cluster.budget("tenants")["cancelled"] == 1
