"""An edit of postgresql.conf does nothing while ALTER SYSTEM overrides it, so we say so."""

import pytest

HIDES = "in postgresql.auto.conf hides the value in postgresql.conf"


@pytest.mark.parametrize(
    ("setting", "edited", "altered"),
    [
        ("traffic_control.budgets", '[{"name": "edited"}]', '[{"name": "altered"}]'),
        ("traffic_control.rules", '[{"exempt": true}]', "[]"),
        ("traffic_control.enabled", "on", "off"),
    ],
)
def test_the_log_and_status_name_a_hidden_value(cluster, setting, edited, altered):
    cluster.sql(f"ALTER SYSTEM SET {setting} = '{altered}'")
    cluster.reload()
    assert cluster.status()["config_warning"] is None

    mark = cluster.log_mark()
    cluster.configure({setting: edited})
    assert cluster.scalar(f"SHOW {setting}") == altered
    warning = cluster.status()["config_warning"]
    assert f"{setting} {HIDES}" in warning
    assert cluster.log_since(mark).count(warning) == 1

    remedy = f"ALTER SYSTEM RESET {setting}"
    assert remedy in warning
    cluster.sql(remedy)
    cluster.reload()
    assert cluster.scalar(f"SHOW {setting}") == edited
    assert cluster.status()["config_warning"] is None


def test_each_edit_that_has_no_effect_is_logged(cluster):
    cluster.sql("ALTER SYSTEM SET traffic_control.budgets = '[]'")
    for name in ("first", "second"):
        mark = cluster.log_mark()
        cluster.set_policy([{"name": name}])
        assert HIDES in cluster.log_since(mark), name


def test_an_equal_value_hides_nothing(cluster):
    cluster.sql("ALTER SYSTEM SET traffic_control.cpus = '3'")
    cluster.set_policy(cpus=3)
    assert cluster.status()["config_warning"] is None


def test_included_files_count_and_so_does_a_start(make_cluster):
    cluster = make_cluster()
    cluster.write_file("budgets.conf", """traffic_control.budgets = '[{"name": "included"}]'\n""")
    cluster.write_settings({"include": "budgets.conf"})
    cluster.sql("ALTER SYSTEM SET traffic_control.budgets = '[]'")
    mark = cluster.log_mark()
    cluster.restart()
    assert HIDES in cluster.status()["config_warning"]
    assert HIDES in cluster.log_since(mark)
