"""`report`, from the history of a real outage."""

import re
from html.parser import HTMLParser

import pytest

from pg_test.harness import Cluster, wait_until

from .terminal import environment, run
from .test_remedies import blocked, idle_holder

pytestmark = pytest.mark.timeout(900)

HOSTILE = "<script>alert(x)</script>\x1b[2J"
CHECKOUT = "UPDATE t SET n = 2 WHERE n >= 0"


@pytest.fixture(scope="module")
def server():
    """An idle transaction stalled a checkout, somebody set a throttle, and the server crashed."""
    settings = {"traffic_control.protect": "locks=warn", "traffic_control.blocker_timeout": "1s"}
    with Cluster(settings) as cluster:
        holder = idle_holder(cluster)
        waiter = blocked(cluster, f'{CHECKOUT} RETURNING n AS "{HOSTILE}"')
        wait_until(lambda: cluster.view("incidents"), "an incident")
        recorded = "SELECT 1 FROM traffic_control.history(by => 'blocker', step => '1s')"
        wait_until(lambda: len(cluster.sql(recorded)) >= 4, "some seconds of it")
        cluster.sql(
            "SELECT traffic_control.throttle(%s, %s)", ['{"username": "x"}', '{"name": "<b>&amp;"}']
        )
        wait_until(lambda: cluster.view("changes", what="throttle"), "the change")
        cluster.head = holder.info.backend_pid
        cluster.restart("immediate")
        waiter.join()
        wait_until(lambda: cluster.view("incidents", kind="crash"), "the crash")
        yield cluster


def report(server, *arguments, user="postgres"):
    result = run("report", *arguments, env=environment(server, user))
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


def failure(server, *arguments, user="postgres"):
    result = run("report", *arguments, env=environment(server, user))
    assert (result.returncode, result.stdout) == (2, "")
    return result.stderr


def test_the_text_tells_the_story(server):
    server.sql("CREATE ROLE watcher LOGIN IN ROLE pg_monitor")
    raw = report(server, user="watcher")
    text, [incident] = " ".join(raw.split()), server.view("incidents", kind="locks")
    for told in ("summary", "action", "advice"):
        assert incident[told] in text
    assert f"Culprit user app, application forgetful, pid {server.head}" in text
    assert re.search(r"Harmed UPDATE t SET n = \? WHERE.* sessions in Lock:transactionid", text)
    assert re.search(r"Timeline.*incident 1 locks.*throttle.*By postgres", text)
    assert "2 incidents: 1 locks" in text
    assert "Incident 2: crash" in text
    assert r"\x1b[2J" in text
    assert raw.replace("\n", "").isprintable()
    assert max(map(len, raw.splitlines())) <= 110


def test_the_range_and_the_incident_can_be_chosen(server):
    one = report(server, "--incident", "1")
    assert "Incident 1" in one
    assert "Incident 2" not in one
    assert re.search(r"└─*!", one), "the chart marks it"
    minute = server.scalar("SELECT to_char(now() - interval '5 min', 'HH24:MI')")
    for since in ("10min", "2 hours ago", minute, "yesterday", "2001-01-01 10:00"):
        assert "Incident 1" in report(server, "--since", since), since
    assert "No incident" in report(server, "--until", "1h")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def count(self, tag, kind):
        return sum(name == tag and its.get("class") == kind for name, its in self.tags)


def test_the_page_has_marked_charts_loads_nothing_and_keeps_text_as_text(server, tmp_path):
    assert report(server, "--since", "5min", "--html", tmp_path / "report.html") == ""
    page = Page((tmp_path / "report.html").read_text())
    assert "<script>alert(x)</script>" in page.text
    assert "<b>&amp;" in page.text
    assert not {"script", "b", "link", "img"} & {tag for tag, _ in page.tags}
    links = {its[key] for _, its in page.tags for key in ("href", "src") if key in its}
    assert links == {f"#{its['id']}" for _, its in page.tags if "id" in its} != set()
    changes = len(server.view("changes"))
    drawn = [
        page.count(*it) for it in (("path", "layer0"), ("rect", "incident"), ("path", "change"))
    ]
    assert drawn == [2, 4, 2 * changes]


def test_what_is_wrong_is_named(server):
    assert "no incident 99" in failure(server, "--incident", "99")
    assert "teatime'" in failure(server, "--since", "teatime'")
    assert "not before the end" in failure(server, "--since", "1h", "--until", "2h")
    assert "finite" in failure(server, "--since=-infinity")
    assert "could not write" in failure(server, "--html", server.directory / "absent/report.html")
    assert "pg_monitor" in failure(server, user="app")
    server.sql("CREATE DATABASE old")
    server.connect_superuser("old").execute("CREATE EXTENSION traffic_control VERSION '0.2.0'")
    assert "ALTER EXTENSION" in failure(server, "old")
