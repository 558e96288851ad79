"""`top --once` and `--json`, and the ways of connecting that psql has."""

import json
import subprocess

import pytest

from pg_test.harness import hold_slot, refusal

from .terminal import Terminal, environment, run

pytestmark = pytest.mark.timeout(900)

WORK = "SELECT count(*) FROM generate_series(1, 100000)"


def reading(*arguments, env):
    result = run("top", "--json", *arguments, env=env)
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)


def failure(*arguments, env):
    result = run("top", *arguments, env=env)
    assert (result.returncode, result.stdout) == (2, "")
    return result.stderr


def test_text_and_json_have_the_views_and_no_control_characters(cluster, app):
    cluster.set_policy(
        [{"name": "closed", "mode": "enforce", "max_concurrency": 0}],
        [{"budget": "closed", "tags": {"job": "no"}}],
    )
    app.execute(f"{WORK} /*job='a%1B[2J%C2%9Bb'*/")
    refusal(app, "SELECT 1 /*job='no'*/")
    with hold_slot(cluster, "/* \x1b[2J */"):
        text, piped, raw = (
            run("top", *option, env=environment(cluster)).stdout
            for option in (["--once"], [], ["--json"])
        )
    for output in (text, piped):
        assert r"job=a\x1b[2J\u{9b}b" in output
        assert r"/* \x1b[2J */" in output
        assert "0 at once" in output
    assert (text + piped + raw).replace("\n", "").isprintable()

    views, [event] = json.loads(raw), cluster.view("events")
    assert {"tags": {"job": "a\x1b[2J\x9bb"}} in [row["rule"] for row in views["usage"]]
    assert [(row["name"], row["refused"]) for row in views["budgets"]] == [("closed", 1)]
    assert views["events"][0]["query_id"] == str(event["query_id"])
    assert (views["status"]["enabled"], views["alerts"]) == (True, [])


def test_a_superusers_console_cannot_be_locked_out(cluster):
    cluster.set_policy(
        [{"name": "closed", "mode": "enforce", "max_concurrency": 0}],
        [{"budget": "closed", "username": "postgres"}],
    )
    refusal(cluster.connect_superuser(), "SELECT 1")
    assert reading(env=environment(cluster))["budgets"][0]["refused"] == 1


def test_one_view_that_fails_does_not_hide_the_others(cluster):
    cluster.sql("CREATE ROLE watcher LOGIN IN ROLE pg_monitor")
    cluster.sql("REVOKE EXECUTE ON FUNCTION traffic_control._events FROM pg_monitor")
    views = reading(env=environment(cluster, "watcher"))
    assert views["alerts"] == ["events: permission denied for function _events"]
    assert views["budgets"] == []


def test_text_that_is_not_utf8(cluster):
    cluster.sql("CREATE DATABASE raw ENCODING 'SQL_ASCII' TEMPLATE template0")
    cluster.connect_superuser("raw").execute("CREATE EXTENSION traffic_control")
    latin = cluster.connect(dbname="raw", client_encoding="SQL_ASCII")
    latin.execute(b"SELECT 'caf\xe9'")
    for database in ("raw", "postgres"):
        assert reading(database, env=environment(cluster))["alerts"] == []


def test_what_is_missing_is_named(cluster):
    assert "CREATE EXTENSION traffic_control" in failure("template1", env=environment(cluster))
    assert "pg_monitor" in failure(env=environment(cluster, "app"))
    assert "Is the server running" in failure(env=environment(None))


def test_options_a_url_a_socket_and_a_service(cluster, tmp_path):
    (services := tmp_path / "services").write_text(
        f"[main]\nhost={cluster.host}\nport={cluster.port}\nuser=postgres\n"
    )
    nowhere = environment(None) | {"PGSERVICEFILE": str(services)}
    port, by_tcp = str(cluster.port), f"postgres@{cluster.host}:{cluster.port}/postgres"
    for arguments, server in (
        (["-h", cluster.host, "-p", port, "-U", "postgres"], by_tcp),
        ([f"postgresql://{by_tcp}"], by_tcp),
        (["-d", "service=main"], by_tcp),
        (
            [f"host={cluster.directory} port={port} user=postgres"],
            f"postgres@local:{port}/postgres",
        ),
    ):
        assert reading(*arguments, env=nowhere)["server"] == server


def test_tls_and_passwords(cluster, tmp_path):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    request = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    names = ["-subj", f"/CN={cluster.host}", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    cluster.write_file("server.key", key.read_bytes()).chmod(0o600)
    cluster.write_file("server.crt", certificate.read_bytes())
    cluster.sql("CREATE ROLE dba LOGIN SUPERUSER PASSWORD 'sésame'")
    hba = "hostssl all dba samehost scram-sha-256\nhost all postgres samehost trust\n"
    cluster.write_file("pg_hba.conf", hba)
    cluster.configure({"ssl": True})

    verified = {"PGSSLMODE": "verify-full", "PGSSLROOTCERT": str(certificate)}
    env = environment(cluster, "dba") | verified
    assert "no password supplied" in failure("-w", env=env)
    assert "no password supplied" in failure(env=env)
    (passwords := tmp_path / "pgpass").write_text("*:*:*:dba:sésame\n", encoding="utf-8")
    passwords.chmod(0o600)
    assert reading(env=env | {"PGPASSFILE": str(passwords)})["server"].startswith("dba@")

    with Terminal("top", env=env) as terminal:
        terminal.wait_for("Password:")
        terminal.press("sésame", "Enter")
        terminal.wait_for("USAGE")
        cluster.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'dba'")
        cluster.connect_superuser(application_name="afterwards").execute(WORK)
        terminal.wait_for("afterwards")
