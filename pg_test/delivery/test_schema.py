"""No script runs an ordinary role's code, whatever that role did to the schema beforehand."""

import pytest
from psycopg import errors

from pg_test.harness import Cluster, scalar

CREATE = "CREATE EXTENSION traffic_control"
UPDATE = "ALTER EXTENSION traffic_control UPDATE"
# Each is a closer match than the built-in one that the update scripts mean.
OVERLOADS = """
    CREATE FUNCTION traffic_control.format(text, regprocedure) RETURNS text LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'the overload ran'; END $$;
    CREATE FUNCTION traffic_control.joined(name, text) RETURNS text LANGUAGE plpgsql
        AS $$ BEGIN RAISE 'the overload ran'; END $$;
    CREATE OPERATOR traffic_control.||
        (LEFTARG = name, RIGHTARG = text, FUNCTION = traffic_control.joined)
"""


@pytest.fixture(scope="module", params=[True, False], ids=["preloaded", "not preloaded"])
def server(request):
    with Cluster(preload=request.param, create_extension=False) as started:
        started.installation.install_extension()
        yield started


@pytest.fixture
def sessions(server):
    """A superuser and the owner of a new database."""
    server.sql("CREATE DATABASE own OWNER app")
    yield server.connect_superuser("own"), server.connect(dbname="own")
    server.sql("DROP DATABASE own (FORCE)")


def refused(superuser, statement):
    with pytest.raises(errors.InsufficientPrivilege, match="only superusers may control") as caught:
        superuser.execute(statement)
    return caught.value.diag.message_detail


def test_no_version_is_installed_in_an_ordinary_roles_schema(sessions):
    superuser, owner = sessions
    owner.execute(f"CREATE SCHEMA traffic_control; {OVERLOADS}")
    for version in ("", " VERSION '0.2.0'", " VERSION '0.1.0'"):
        assert "Role app owns the schema." in refused(superuser, CREATE + version)
    superuser.execute("DROP SCHEMA traffic_control CASCADE")
    superuser.execute(CREATE)


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_an_update_names_each_thing_to_mend(server, sessions, version):
    superuser, owner = sessions
    superuser.execute(f"{CREATE} VERSION '{version}'")
    superuser.execute("GRANT CREATE ON SCHEMA traffic_control TO PUBLIC")
    owner.execute(OVERLOADS)
    owner.execute("ALTER FUNCTION traffic_control.format OWNER TO pg_database_owner")
    assert "Role PUBLIC may create" in refused(server.connect_superuser("own"), UPDATE)

    superuser.execute("REVOKE CREATE ON SCHEMA traffic_control FROM PUBLIC")
    detail = refused(superuser, UPDATE)
    assert "Role pg_database_owner owns function traffic_control.format(" in detail
    assert "Role app owns operator traffic_control.||" in detail

    # The overloads now pass the check, and still must not run.
    superuser.execute("ALTER FUNCTION traffic_control.format OWNER TO postgres")
    superuser.execute("REASSIGN OWNED BY app TO postgres")
    superuser.execute(UPDATE)
    assert scalar(
        superuser,
        "SELECT installed_version = default_version FROM pg_available_extensions"
        " WHERE name = 'traffic_control'",
    )


def test_other_extensions_are_left_alone(sessions):
    superuser, owner = sessions
    owner.execute("CREATE SCHEMA traffic_control")
    refused(superuser, CREATE)
    superuser.execute("DROP EXTENSION plpgsql; CREATE EXTENSION plpgsql")
