"""The `query` column: each statement's own text, and none of its literals."""

import pytest

SLOW = "count(*) FROM generate_series(1, 100000)"
SHOWN = "count(*) FROM generate_series(?, ?)"


@pytest.fixture
def server(make_cluster):
    return make_cluster()


def texts(server, view):
    return {row["query"] for row in server.view(view)} - {None}


def test_each_way_of_sending_a_statement_shows_its_own_text(server):
    app = server.connect()
    app.execute(f"SELECT 'secret'; SELECT {SLOW} second /*job=secret*/; SELECT 'secret'")
    app.execute(f"SELECT %s::text, {SLOW} bound", ["secret"])
    app.execute(f"SELECT 1; PREPARE p(text) AS SELECT {SLOW} prepared WHERE $1 <> 'secret'")
    app.execute("EXECUTE p('a long secret')")
    app.execute(f"DO $$ BEGIN PERFORM 'secret', {SLOW}; END $$")
    with app.transaction():
        app.execute(f"DECLARE c CURSOR FOR SELECT 1, 'secret', {SLOW}")
        app.execute("FETCH ALL FROM c")
    for view in ("usage", "patterns"):
        assert texts(server, view) >= {
            f"SELECT {SHOWN} second",
            f"SELECT $1::text, {SHOWN} bound",
            "DO ?",
            f"DECLARE c CURSOR FOR SELECT ?, ?, {SHOWN}",
        }, view
        prepared = f"SELECT {SHOWN} prepared WHERE $1 <> ?"
        assert [text for text in texts(server, view) if text.endswith(prepared)], view
        assert [text for text in texts(server, view) if "secret" in text] == [], view


def test_a_statement_around_an_execute_shows_nothing_of_the_prepared_literals(server):
    app = server.connect()
    app.execute(f"PREPARE p AS SELECT '{'secret ' * 20}', {SLOW}")
    app.execute("SELECT 'long enough to end in that string'; EXPLAIN ANALYZE EXECUTE p")
    for view in ("usage", "patterns"):
        assert "EXPLAIN ANALYZE EXECUTE p" in texts(server, view), view
        assert [text for text in texts(server, view) if "secret" in text] == [], view


def test_a_password_is_not_shown(server):
    server.set_policy([{"name": "all"}], [{"budget": "all", "username": "app"}])
    server.connect().execute("ALTER ROLE app PASSWORD 'secret'")
    assert "ALTER ROLE app PASSWORD ?" in texts(server, "patterns")
    assert [text for text in texts(server, "usage") if "secret" in text] == []
