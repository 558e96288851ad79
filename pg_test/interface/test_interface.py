"""The SQL interface as a whole: documented, backed by the library, and never shrinking."""

import re
import subprocess
from pathlib import Path

from pg_test.harness import PROJECT_ROOT

RELEASED = Path(__file__).with_name("released_interface.txt")

FUNCTIONS = "pg_proc p WHERE pronamespace = 'traffic_control'::regnamespace"
VIEWS = "pg_class c WHERE relnamespace = 'traffic_control'::regnamespace"
COLUMNS = f"pg_attribute JOIN (SELECT oid, relname FROM {VIEWS}) c ON attrelid = c.oid"
SETTINGS = r"pg_settings WHERE name ~ '^traffic_control\.' AND name !~ 'inject_fault'"


def column(cluster, query):
    return [value for (value,) in cluster.admin.execute(query)]


def interface(cluster):
    """A line for each thing that users can depend on."""
    return column(
        cluster,
        f"""
        SELECT format('setting %s %s %L', name, vartype, boot_val) FROM {SETTINGS}
        UNION ALL
        SELECT format('column %s.%s %s', relname, attname, atttypid::regtype) FROM {COLUMNS}
        UNION ALL
        SELECT format('function %s(%s)', proname, pg_get_function_arguments(oid))
               || coalesce(' ' || nullif(prorettype, 'record'::regtype)::regtype, '')
        FROM {FUNCTIONS} AND proname !~ '^_'
        UNION ALL
        SELECT format('result %s.%s %s', proname, name, type::regtype)
        FROM unnest(ARRAY(SELECT p FROM {FUNCTIONS} AND proname !~ '^_')) p,
             unnest(proargnames, proallargtypes, proargmodes) argument(name, type, mode)
        WHERE mode = 't'
        """,
    )


def test_nothing_released_has_gone_or_changed(cluster):
    released = [line for line in RELEASED.read_text().splitlines() if not line.startswith("#")]
    present = interface(cluster)
    assert [line for line in released if line not in present] == []
    assert [line for line in present if line not in released] == [], f"add to {RELEASED.name}"


def test_everything_has_a_comment(cluster):
    comments = cluster.sql(
        f"""
        SELECT proname::text AS name, obj_description(oid, 'pg_proc') AS text FROM {FUNCTIONS}
        UNION ALL SELECT relname, obj_description(oid, 'pg_class') FROM {VIEWS}
        UNION ALL SELECT relname || '.' || attname, col_description(attrelid, attnum) FROM {COLUMNS}
        UNION ALL SELECT name, short_desc FROM {SETTINGS}
        """
    )
    assert {"throttle", "usage", "usage.rule"} <= {row["name"] for row in comments}
    assert [row["name"] for row in comments if not row["text"]] == []


def test_the_sql_and_the_library_have_the_same_functions(cluster):
    library = cluster.installation.pkglibdir / "traffic_control.so"
    symbols = subprocess.check_output(["nm", "-D", "--defined-only", library], text=True)
    exported = re.findall(r"\bpg_finfo_(\w+)", symbols)
    assert exported
    declared = column(cluster, f"SELECT prosrc FROM {FUNCTIONS} AND probin IS NOT NULL")
    assert sorted(declared) == sorted(exported)


def test_the_library_and_the_sql_have_the_same_version(cluster):
    [version] = column(cluster, "SELECT extversion FROM pg_extension WHERE extname ~ '^traffic'")
    assert cluster.status()["version"] == version
    assert list(PROJECT_ROOT.glob(f"sql/*--{version}.sql"))


def test_dropping_the_extension_leaves_no_object(cluster):
    cluster.sql("DROP EXTENSION traffic_control")
    assert column(cluster, f"SELECT proname FROM {FUNCTIONS}") == []
    assert column(cluster, f"SELECT relname FROM {VIEWS}") == []
