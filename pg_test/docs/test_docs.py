"""The examples of the README and the guides have the effects that the text claims."""

import re
from contextlib import contextmanager

import psycopg
import pytest

from pg_test.docs.examples import Reader, blocks
from pg_test.docs.test_full_pool import SECTION as FULL_POOL
from pg_test.harness import PROJECT_ROOT, Background, hold_slot, refusal, scalar, wait_until
from pg_test.jobs import CLOSED

PAGES = [PROJECT_ROOT / "README.md", *sorted(PROJECT_ROOT.glob("docs/**/*.md"))]


@pytest.fixture
def stock(make_cluster):
    """A running server that has the extension's files, and has not loaded them."""
    cluster = make_cluster(preload=False)
    cluster.installation.install_extension()
    return cluster


@contextmanager
def hogging(cluster, connection, comment=""):
    """Keeps one statement on a CPU until `usage` shows it, and cancels it at the end."""
    endless = "SELECT sum(n) FROM (SELECT generate_series(1, 1e12) AS n) AS numbers"
    seen = "SELECT max(used_ms) > 500 FROM traffic_control.usage WHERE query ~ 'AS numbers'"
    hog = Background(connection, f"{endless} {comment}")
    try:
        wait_until(lambda: cluster.scalar(seen), "the hog to show")
        yield hog
        assert not hog.done()
    finally:
        connection.cancel()
        hog.join()


def test_readme(stock):
    with Reader(stock, "README.md") as reader:
        reader.edit_settings()
        stock.restart()
        reader.psql()
        assert {guard["mode"] for guard in stock.view("guards")} == {"enforce"}

        app = stock.connect()
        reader.apply_policy()
        with hold_slot(stock, "/*job='report'*/"):
            wait_until(lambda: stock.view("activity", priority="low", budgets=["reports"]))
        reader.apply_policy()
        reader.psql()
        assert stock.budget("reports")["refused"] == 1

        with hogging(stock, stock.connect()) as hog:
            rule, _, _ = reader.psql()[0]
            reader.fill_in(r"\{.*\}", rule)
            reader.psql()
            wait_until(lambda: stock.view("activity", pid=hog.pid, priority="low"))
            with hold_slot(stock, connection=app):
                assert stock.view("activity", pid=app.info.backend_pid, priority="normal")


def test_the_off_switch(cluster, app):
    cluster.set_policy(
        [{"name": "all", "mode": "enforce", **CLOSED}],
        [{"budget": "all"}, {"budget": "all", "application_name": "psql"}],
    )
    switch = cluster.data_directory / "traffic_control.disabled"
    with Reader(cluster, "docs/incident.md", "The off switch") as reader:
        refusal(app, "SELECT 1")
        reader.psql()
        app.execute("SELECT 1")
        reader.psql()
        refusal(app, "SELECT 1")

    cluster.write_file(switch.name, "")
    cluster.reload()
    app.execute("SELECT 1")
    switch.unlink()
    cluster.reload()
    refusal(app, "SELECT 1")


def test_an_incident(make_cluster):
    cluster, tag = make_cluster(), "/*job='export'*/"
    app = cluster.connect()
    with Reader(cluster, "docs/incident.md", without=FULL_POOL) as reader:
        reader.psql()
        reader.psql()
        with hogging(cluster, cluster.connect(), tag) as hog:
            assert '{"tags": {"job": "export"}}' in [row[0] for row in reader.psql()[:2]]
            assert reader.psql() == [["incident"]]
            wait_until(lambda: cluster.view("activity", pid=hog.pid, priority="low"))
            assert [row[0] for row in reader.psql()] == [str(hog.pid)]

            reader.psql()
            app.execute(f"SELECT 1 {tag}")
            assert reader.psql() == [["app", "", "SELECT ?", "1"]]
            reader.psql()
            refusal(app, f"SELECT 1 {tag}")
            app.execute("SELECT 1")
            reader.psql()
            app.execute(f"SELECT 1 {tag}")
    assert cluster.view("budgets") == []


def test_getting_started(make_cluster):
    cluster = make_cluster()
    with Reader(cluster, "docs/getting-started.md") as reader:
        reader.edit_settings()
        reader.psql()
        wait_until(lambda: cluster.view("budgets"), "the reload")
        assert reader.psql() == [["", ""]]

        assert reader.psql() == [["5000000"]]
        totals, event = reader.psql()
        assert (totals[:3], event[1]) == (["reports", "1", "1"], "per_query_limit")
        [(budget, _, reason)] = reader.psql()
        assert (budget, reason) == ("reports", "per_query_limit")

        [(_, problem)] = reader.psql()
        assert re.search("max_wait.*unit", problem)
        reader.apply_policy()
        assert reader.psql() == []


def test_install(stock):
    with Reader(stock, "docs/install.md") as reader:
        assert reader.psql() == [["", ""]]
        reader.edit_settings()
        stock.restart()
        [(version, enabled, _)] = reader.psql()
        assert enabled == "t"
        page = (PROJECT_ROOT / "docs/install.md").read_text()
        assert set(re.findall(r"control[-_](\d+\.\d+\.\d+)", page)) == {version}
        reader.psql()
        stock.sql("""SELECT traffic_control.throttle('{"username": "app"}', '{}')""")
        reader.psql()
    assert stock.scalar("SELECT to_regnamespace('traffic_control')") is None
    assert "traffic_control" not in (stock.data_directory / "postgresql.auto.conf").read_text()


def test_tagging(cluster):
    cluster.sql("CREATE TABLE orders (); CREATE ROLE analyst LOGIN")
    cluster.set_policy(
        [{"name": "tenants"}, {"name": "reports", "mode": "enforce", "max_concurrency": 0}],
        [
            {"budget": "tenants", "tags": {"job": "report", "tenant": 7}},
            {"budget": "reports", "tags": {"job": "report"}, "username": "analyst"},
        ],
    )
    with Reader(cluster, "docs/tagging.md") as reader:
        for admitted in (1, 2):
            reader.psql()
            cluster.wait_for_budget("tenants", admitted=admitted)
        reader.psql()
    refusal(cluster.connect("analyst"), "SELECT 1")

    page = (PROJECT_ROOT / "docs/tagging.md").read_text()
    [options] = set(re.findall(r'"(-c traffic_control[^"]*)"', page))
    cluster.set_policy([{"name": "jobs"}], [{"budget": "jobs", "tags": {"job": "worker"}}])
    cluster.connect(options=options).execute("SELECT 1")
    cluster.wait_for_budget("jobs", admitted=1)


def test_retrying(cluster, app):
    [example] = (it for it in blocks("docs/retrying.md") if it.section == "In a job")
    defined = {}
    exec(example.text, defined)
    with_retries = defined["with_retries"]
    app.execute("CREATE TABLE done (id int)")
    cluster.set_policy(
        [
            {"name": "busy", "mode": "enforce", "max_concurrency": 1},
            {"name": "closed", "mode": "enforce", "max_concurrency": 0},
        ],
        [{"budget": name, "tags": {"job": name}} for name in ("busy", "closed")],
    )
    with hold_slot(cluster, "/*job=busy*/") as slot:

        def work(connection):
            if cluster.budget("busy")["refused"] == 2:
                slot.release()
            connection.execute("INSERT INTO done VALUES (1)")
            return scalar(connection, "SELECT count(*) FROM done /*job=busy*/")

        assert with_retries(app, work) == 1
    assert cluster.budget("busy")["refused"] == 2

    with pytest.raises(psycopg.errors.InsufficientResources):
        with_retries(app, lambda connection: connection.execute("SELECT 1 /*job=closed*/"))
    assert cluster.budget("closed")["refused"] == 1


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    paths = [str(page.relative_to(PROJECT_ROOT)) for page in others]
    assert [path for path in paths if f"({path})" not in readme.read_text()] == []
