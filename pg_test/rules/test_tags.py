"""Tags in comments, from the text that a client sends to the rule that they match."""

import os
from pathlib import Path

import pytest

from pg_test.harness import attempt, notices, refusal, scalar
from pg_test.jobs import CLOSED, exceeded, last_tags, limit_jobs, record_tags, tags_of

FORMATS = {
    "libraries": [
        (
            "SELECT 2 /*path='%2Fcart%2F%3Fa%3D1',verb='GET'*/",
            {"path": "/cart/?a=1", "verb": "GET"},
        ),
        (r"SELECT 2 /*inn='l\'auberge'*/", {"inn": "l'auberge"}),
        ("SELECT 2 /*home%20town='K%C3%B8ge%F0%9F%90%98'*/", {"home town": "Køge🐘"}),
        ("SELECT 2 /*view='cart%%2Fshow'*/", {"view": "cart/show"}),
        ("SELECT 2 /*cached=False,shard=12*/", {"cached": "False", "shard": "12"}),
        ("SELECT 2 /*task='send+weekly+mail'*/", {"task": "send weekly mail"}),
        ("SELECT 2; /*task='late'*/", {"task": "late"}),
        ("/*dde='prod',ddpv='1.4'*/ SELECT 2", {"dde": "prod", "ddpv": "1.4"}),
        ("SELECT 2 /*app:Mill,task:Ore::Crush*/", {"app": "Mill", "task": "Ore::Crush"}),
        (
            "/*line:lib/a.rb:3:in run,app:Mill*/ SELECT 2",
            {"line": "lib/a.rb:3:in run", "app": "Mill"},
        ),
        ("-- name: GetCart :one\nSELECT 2", {"name": "GetCart"}),
    ],
    "analytics tools": [
        ('/* {"app": "dbt", "run": {"n": 2}} */\nSELECT 2', {"app": "dbt", "n": "2"}),
        ("-- Metabase:: userID: 9 queryType: x\nSELECT 2", {"userID": "9", "queryType": "x"}),
        ("-- Looker Query Context '{\"user_id\":9}'\nSELECT 2", {"user_id": "9"}),
        ("/* Query ID: 3, Queue: a */ SELECT 2 -- Queue = 5 AND", {"Query ID": "3", "Queue": "a"}),
        ("SELECT 2 -- late /*blazer,user_id:9*/", {"user_id": "9"}),
    ],
    "typed by hand": [
        ("SELECT 2 /*  task = 'a' ,  shard = 3  */", {"task": "a", "shard": "3"}),
        ("SELECT 2 /* task=a shard=3 */", {"task": "a", "shard": "3"}),
        ('SELECT 2 /* task="a b" */', {"task": "a b"}),
        ("-- task=a\r\nSELECT 2\r\n", {"task": "a"}),
        ("SELECT 2 --task=a", {"task": "a"}),
        ("SELECT 2 /*load='99%',cut='%zz'*/", {"load": "99%", "cut": "%zz"}),
        ("SELECT 2 /*list='x,y=z',task='a'*/", {"list": "x,y=z", "task": "a"}),
        ("/*task=a,shard=1*/ SELECT /* why not */ 2 /*task=b*/", {"task": "b", "shard": "1"}),
        ("/* insert org.mill.Ore */ SELECT 2 /*task=a*/", {"task": "a"}),
    ],
    "not comments": [
        ("/*+ Rows(t=1) */ SELECT 2", {}),
        ("SELECT 'it''s /*task=a*/ -- task=a'", {}),
        (r"SELECT e'\\\' /*task=a*/'", {}),
        ("SELECT E'one'\n'\\' /*task=a*/'", {}),
        ("SELECT $a$ $b$ /*task=a*/ $b$ $a$, $$--task=a$$", {}),
        ('SELECT 2 AS "x""/*task=a*/"', {}),
        ("SELECT U&'/*task=a*/' AS U&\"--task=a\"", {}),
        ("DO $$ BEGIN PERFORM 2 /*task=a*/; END $$", {}),
    ],
    "after awkward text": [
        (r"SELECT 'share\' /*task=a*/", {"task": "a"}),
        ("SELECT /* don't /* \"deeper */ $$ */ 2 /*task=a*/", {"task": "a"}),
        ("SELECT 2 AS price$usd$ /*task=a*/", {"task": "a"}),
        ('SELECT 2 AS "it\'s" /*task=a*/', {"task": "a"}),
        (r"SELECT name'\' /*task=a*/", {"task": "a"}),
        ("SELECT 2 */*task=a*/ 3", {"task": "a"}),
        ("SELECT 2 -- don't\n/*task=a*/", {"task": "a"}),
    ],
}


@pytest.mark.parametrize("kind", FORMATS)
def test_formats(cluster, app, kind):
    record_tags(cluster)
    assert [(sql, tags_of(cluster, app, sql)) for sql, _ in FORMATS[kind]] == FORMATS[kind]


@pytest.mark.parametrize("kind", ["libraries", "analytics tools", "typed by hand"])
def test_a_rule_with_the_plain_values_matches_each_format(cluster, app, kind):
    cases = FORMATS[kind]
    cluster.set_policy(
        [{"name": f"case {n}", **CLOSED} for n in range(len(cases))],
        [{"budget": f"case {n}", "tags": tags} for n, (_, tags) in enumerate(cases)],
    )
    warnings = notices(app)
    for n, (sql, _) in enumerate(cases):
        warnings.clear()
        app.execute(sql)
        assert exceeded(f"case {n}") in [warning["message_primary"] for warning in warnings], sql


def test_escapes_that_are_not_text_do_not_break_the_views(cluster, app):
    record_tags(cluster)
    tags = tags_of(cluster, app, "SELECT 1 /*nul='a%00b',half='%C3',quote='%22%5C%0A',job=x*/")
    assert tags.keys() == {"nul", "half", "quote", "job"}
    assert tags["quote"] == '"\\\n'


def test_backslashes_follow_standard_conforming_strings(cluster, app):
    record_tags(cluster)
    # One text that is valid either way, with a different comment outside the strings.
    sql = "SELECT 'a\\' /*standard=1*/ -- ' /*legacy=1*/"
    assert tags_of(cluster, app, sql) == {"standard": "1"}
    app.execute("SET standard_conforming_strings = off")
    assert tags_of(cluster, app, sql) == {"legacy": "1"}
    app.execute("RESET standard_conforming_strings")
    assert tags_of(cluster, app, sql) == {"standard": "1"}


def test_every_comment_of_a_text_counts_for_each_of_its_statements(cluster, app):
    record_tags(cluster)
    app.execute("/*a=1*/ SELECT 1; SELECT 2 /*b=2*/; SELECT 3; -- a=3")
    assert [event["tags"] for event in cluster.view("events")] == [{"a": "3", "b": "2"}] * 3


def test_long_texts_that_differ_only_in_their_tag_are_told_apart(cluster, app):
    limit_jobs(cluster, shut=CLOSED)
    for padding in (0, 1000, 100_000):
        for job in ("open", "shut") * 3:
            refused = attempt(app, f"SELECT '{'x' * padding}' /*job={job}*/")
            assert (refused is not None) == (job == "shut")


def cpu_seconds(connection, sql):
    """The CPU that the backend spends on a text, which a busy machine does not stretch."""

    def so_far():
        stat = Path(f"/proc/{connection.info.backend_pid}/stat").read_text()
        return sum(map(int, stat.rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")

    before = so_far()
    connection.execute(sql)
    return so_far() - before


def test_a_statement_of_100_mb(cluster, app):
    record_tags(cluster)
    literal, comments = "/*job=decoy*/ $ '' " * 4_000_000, "/*n=1*/ " * 3_000_000
    sql = f"/*first=1*/ SELECT length('{literal}') {comments} /*last=1*/"
    assert len(sql) > 100_000_000
    assert scalar(app, sql) == len(literal) - 4_000_000
    assert last_tags(cluster) == {"first": "1", "n": "1", "last": "1"}


@pytest.mark.parametrize(
    ("comment", "query_ids"),
    [("/*job=load,row={}*/", "on"), ("/*job=load,key{}=1*/", "on"), ("/*job=load,row={}*/", "off")],
    ids=["distinct values", "distinct keys", "no query ids"],
)
def test_a_script_of_30000_statements_is_scanned_once(cluster, app, comment, query_ids):
    cluster.configure({"compute_query_id": query_ids})
    limit_jobs(cluster, load={"max_concurrency": 1})
    script = "".join(f"SELECT {n} {comment.format(n)};\n" for n in range(30_000))
    ungoverned = cpu_seconds(cluster.admin, script)
    # A scan for each statement would read 30 GB.
    assert cpu_seconds(app, script) < 3 * ungoverned + 1
    assert cluster.budget("load")["admitted"] == 30_000


def test_a_script_is_refused_for_a_tag_at_its_very_end(cluster, app):
    limit_jobs(cluster, load=CLOSED)
    app.execute("CREATE SEQUENCE steps")
    refusal(app, "SELECT nextval('steps') /*step=1*/;" * 30_000 + "/*job=load*/")
    assert scalar(app, "SELECT is_called FROM steps") is False


def test_a_literal_in_commented_out_sql_stays_out_of_the_log(cluster, app):
    record_tags(cluster)
    mark = cluster.log_mark()
    sql = "SELECT 1 /*job='a'*/ WHERE\n -- s='SECRET'\n -- n = 987654321\n /* t = 'SECRET' */ true"
    assert tags_of(cluster, app, sql)["s"] == "SECRET"
    cluster.wait_for_log('{"job":"a","s":"?","n":"?","t":"?"}', mark)
    assert "SECRET" not in cluster.log_since(mark)

    limit_jobs(cluster, shut=CLOSED)
    refusal(app, "SELECT 1 -- job='shut'")
