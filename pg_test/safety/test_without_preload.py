"""Without shared_preload_libraries nothing is governed, and everything says what is missing."""

import psycopg
import pytest

from pg_test.harness import notices, scalar
from pg_test.jobs import CLOSED, job_settings

CALLS = [
    "check('report')",
    "wait('report')",
    "explain('SELECT 1')",
    "validate('[]', '[]')",
    "throttle('{}', '{}')",
    "unthrottle('report')",
    "reset()",
]


@pytest.fixture
def plain(make_cluster):
    cluster = make_cluster(job_settings(report=CLOSED), preload=False)
    cluster.installation.install_extension()
    return cluster


def test_load_warns_and_governs_nothing(plain):
    session = plain.connect_superuser()
    warnings = notices(session)
    session.execute("LOAD 'traffic_control'")
    [warning] = warnings
    assert warning["severity"] == "WARNING"
    assert "shared_preload_libraries" in warning["message_hint"]
    assert scalar(session, "SELECT 1 /*job=report*/") == 1

    plain.configure({"session_preload_libraries": "traffic_control"})
    mark = plain.log_mark()
    assert scalar(plain.connect(), "SELECT 1 /*job=report*/") == 1
    assert "not in shared_preload_libraries" in plain.log_since(mark)


def test_every_view_and_function_says_how_to_add_the_preload(plain):
    plain.sql("CREATE EXTENSION traffic_control")
    views = plain.sql("SELECT viewname FROM pg_views WHERE schemaname = 'traffic_control'")
    assert views
    for source in [view["viewname"] for view in views] + CALLS:
        with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState) as raised:
            plain.connect_superuser().execute(f"SELECT * FROM traffic_control.{source}")
        assert "shared_preload_libraries" in raised.value.diag.message_hint

    plain.write_settings({"shared_preload_libraries": "traffic_control"})
    plain.restart()
    assert plain.budget("report")["max_concurrency"] == 0
