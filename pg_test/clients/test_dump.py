"""pg_dump and pg_restore, of a database with the extension and under its budgets."""

import pytest

from pg_test.harness import SUPERUSER, USER, rows, scalar
from pg_test.jobs import CLOSED, exceeded, limit_jobs


@pytest.fixture(autouse=True)
def _items(app):
    app.execute("CREATE TABLE items AS SELECT generate_series(1, 1000) AS n")
    app.execute("CREATE TABLE parts AS TABLE items; CREATE INDEX ON items (n)")


def dump(cluster, *options, user=SUPERUSER):
    return cluster.run("pg_dump", *options, user=user, check=False)


def test_a_dump_restores_the_extension_its_grants_and_what_depends_on_it(cluster):
    limit_jobs(cluster, nightly=CLOSED)
    cluster.sql("CREATE VIEW refusals AS SELECT name, refused FROM traffic_control.budgets")
    cluster.sql(f"GRANT EXECUTE ON FUNCTION traffic_control.validate TO {USER}")
    script = dump(cluster).stdout
    assert "CREATE EXTENSION IF NOT EXISTS traffic_control" in script
    assert "nightly" not in script

    assert dump(cluster, "-Fc", "-f", "whole.dump").returncode == 0
    cluster.sql(f"REVOKE EXECUTE ON FUNCTION traffic_control.validate FROM {USER}")
    cluster.sql("CREATE DATABASE copy")
    cluster.run("pg_restore", "--exit-on-error", "-j2", "-d", "copy", "whole.dump", user=SUPERUSER)
    restored = cluster.connect(dbname="copy")
    assert scalar(restored, "SELECT count(*) FROM items") == 1000
    assert rows(restored, "SELECT * FROM traffic_control.validate('[]', '[]')") == []
    assert scalar(restored, "SELECT ok FROM traffic_control.check('nightly')") is False
    assert scalar(cluster.connect_superuser("copy"), "SELECT name FROM refusals") == "nightly"


def test_a_dump_restores_on_a_server_without_the_preload(cluster, make_cluster):
    plain = make_cluster(preload=False)
    plain.installation.install_extension()
    script = dump(cluster).stdout
    result = plain.run("psql", "-X", "-v", "ON_ERROR_STOP=1", stdin=script, user=SUPERUSER)
    assert "shared_preload_libraries" in result.stderr
    assert plain.scalar("SELECT count(*) FROM items") == 1000


def test_a_broad_rule_stops_an_ordinary_users_dump_but_not_a_superusers(cluster):
    cluster.set_policy([{"name": "all", "mode": "enforce", **CLOSED}], [{"budget": "all"}])
    refused = dump(cluster, user=USER)
    assert refused.returncode != 0
    assert exceeded("all") in refused.stderr
    assert dump(cluster).returncode == 0


def test_a_parallel_dump_takes_turns_in_a_queue(cluster):
    cluster.set_policy(
        [{"name": "dumps", "mode": "enforce", "max_concurrency": 1, "max_wait": "1min"}],
        [{"budget": "dumps", "application_name": "pg_dump", "command": "COPY"}],
    )
    assert dump(cluster, "-Fd", "-j2", "-f", "parallel.dump").returncode == 0
    cluster.wait_for_budget("dumps", admitted=2, refused=0, running=0)


def test_cancel_after_stops_a_dump_although_it_turns_statement_timeout_off(cluster, app):
    app.execute("INSERT INTO items SELECT generate_series(1, 200000)")
    cluster.set_policy(
        [{"name": "short", "mode": "enforce", "cancel_after": "1ms"}],
        [{"budget": "short", "command": "COPY"}],
    )
    assert exceeded("short", "cancel_after") in dump(cluster, user=USER).stderr
    cluster.sql(f"ALTER ROLE {USER} SET traffic_control.bypass = on")
    assert dump(cluster, user=USER).returncode == 0
    roles = cluster.run("pg_dumpall", "--roles-only", user=SUPERUSER).stdout
    assert f"""ALTER ROLE {USER} SET "traffic_control.bypass" TO 'on'""" in roles
