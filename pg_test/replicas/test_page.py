"""docs/replicas.md, run as it is printed."""

from pg_test.docs.examples import Reader

from .publishing import publish, wait_for_version


def test_the_examples(make_cluster):
    primary = make_cluster()
    standby = primary.standby()
    with Reader(primary, "docs/replicas.md") as reader:
        assert reader.psql() == [["1"]]
        assert reader.psql() == [["incident"]]
        wait_for_version(2, primary)
        assert reader.psql() == [["2", ""]]
        publish(primary, "{}")
        assert reader.psql() == [["4"]]
    wait_for_version(4, standby)
    assert {row["name"] for row in standby.view("budgets")} == {"reports", "incident"}
