"""From a clone, a .deb or a tarball, the extension and the console work without their build.

Everything is installed into private copies of Postgres. It is one test, since it needs a build.
"""

import json
import os
import shutil
import subprocess
import tarfile

import psycopg
import pytest

from pg_test.harness import (
    PROJECT_ROOT,
    SUPERUSER,
    Installation,
    Server,
    installation,
    refusal,
    scalar,
)


def run(*command, cwd=None):
    # What an outer make or git was told is not meant for these.
    outer = ("MAKE", "MFLAGS", "DESTDIR", "GIT_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(outer)}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, f"{command}:\n{result.stdout[-2000:]}{result.stderr[-4000:]}"
    return result.stdout


def clone_working_tree(directory):
    """Commits the tree to a new repository, so that changes not yet committed are tested too."""
    origin, clone = directory / "origin.git", directory / "clone"
    run("git", "init", "--bare", origin)
    git = ("git", f"--git-dir={origin}", f"--work-tree={PROJECT_ROOT}")
    run(*git, "add", "--all", cwd=PROJECT_ROOT)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=no")
    run(*git, *author, "commit", "--message=test", cwd=PROJECT_ROOT)
    run("git", "clone", origin.as_uri(), clone)
    return clone


def reuse_compiled_dependencies(clone, major):
    """Our own crates are left out, so the library can only come from the clone's sources."""
    ours = shutil.ignore_patterns("*traffic[-_]control*", "incremental")
    for built in (f"target/pg{major}/release", "target/console/release"):
        if (PROJECT_ROOT / built).exists():
            shutil.copytree(PROJECT_ROOT / built, clone / built, ignore=ours)


def files_under(directory):
    return {path.relative_to(directory) for path in directory.rglob("*") if path.is_file()}


def extension_files(postgres):
    scripts = [path.name for path in PROJECT_ROOT.glob("sql/*.sql")]
    shared = [postgres.sharedir / "extension" / n for n in ("traffic_control.control", *scripts)]
    return {postgres.pkglibdir / "traffic_control.so", postgres.program("traffic-control"), *shared}


def make_with(postgres, checkout, *arguments):
    pg_config = postgres.program("pg_config")
    directories = run(pg_config, "--bindir", "--pkglibdir", "--sharedir").splitlines()
    private = [postgres.bindir, postgres.pkglibdir, postgres.sharedir]
    assert directories == [str(path) for path in private], "not a private copy"
    # For another pg_config, cargo would generate the same bindings again.
    run("make", "--assume-old=build", *arguments, f"PG_CONFIG={pg_config}", cwd=checkout)


def check_install_and_uninstall(postgres, clone, stage):
    stock, ours = files_under(postgres.root), extension_files(postgres)
    make_with(postgres, clone, "install", f"DESTDIR={stage}")
    assert files_under(stage) == {path.relative_to("/") for path in ours}
    assert files_under(postgres.root) == stock

    make_with(postgres, clone, "install")
    make_with(postgres, clone, "uninstall", f"DESTDIR={stage}")
    assert files_under(stage) == set()
    assert files_under(postgres.root) - stock == {p.relative_to(postgres.root) for p in ours}

    make_with(postgres, clone, "uninstall")
    assert files_under(postgres.root) == stock


def has_debians_layout(pg_config, major):
    return run(pg_config, "--bindir").strip() == f"/usr/lib/postgresql/{major}/bin"


def check_link_on_path(clone, stage, major):
    """Uninstalling takes the link along, unless another Postgres's console has taken it over."""
    link = stage / "usr/local/bin/traffic-control"
    for is_taken_over in (False, True):
        run("make", "install", f"DESTDIR={stage}", cwd=clone)
        assert os.readlink(link) == f"/usr/lib/postgresql/{major}/bin/traffic-control"
        if is_taken_over:
            link.unlink()
            link.symlink_to("/usr/lib/postgresql/99/bin/traffic-control")
        run("make", "uninstall", f"DESTDIR={stage}", cwd=clone)
        assert link.is_symlink() == is_taken_over


def check_packages(deb, tarball, major):
    assert f"postgresql-{major}," in run("dpkg-deb", "--field", deb, "Depends")
    with tarfile.open(tarball) as archive:
        # A directory entry would change the owner and mode of /usr when it is unpacked.
        assert {(m.isfile(), m.uid, m.mode & 0o026) for m in archive} == {(True, 0, 0o004)}
    listing = run("dpkg-deb", "--contents", deb)
    for folder in ("docs", "schemas", "monitoring"):
        for file in files_under(PROJECT_ROOT / folder):
            assert f"/postgresql-{major}-traffic-control/{folder}/{file}\n" in listing
    # Or the packages for two versions of Postgres could not be installed together, for pg_upgrade.
    files = [line.split()[-1] for line in listing.splitlines() if not line.startswith("d")]
    assert [file for file in files if str(major) not in file] == []


def check_enforces_a_budget(postgres):
    server = Server(postgres)
    postgres.create_data_directory(server.data_directory)
    server.write_settings(
        {
            "shared_preload_libraries": "traffic_control",
            "traffic_control.budgets": {"name": "closed", "mode": "enforce", "max_concurrency": 0},
            "traffic_control.rules": {"budget": "closed", "tags": {"job": "report"}},
        }
    )
    server.start()
    with psycopg.connect(server.conninfo(SUPERUSER), autocommit=True) as connection:
        refusal(connection, "SELECT 1 /*job='report'*/")
        connection.execute("CREATE EXTENSION traffic_control")
        assert scalar(connection, "SELECT refused FROM traffic_control.budgets") == 1
    reading = server.run("traffic-control", "top", "--json", user=SUPERUSER).stdout
    assert json.loads(reading)["budgets"][0]["refused"] == 1
    server.close()


@pytest.mark.timeout(1200)
def test_each_way_of_installing(tmp_path):
    pg_config, major = installation().pg_config, installation().major
    from_source, from_deb, from_tarball = (Installation(pg_config) for _ in range(3))
    clone = clone_working_tree(tmp_path)
    reuse_compiled_dependencies(clone, major)

    assert "scripts/build" in run("make", "--dry-run", "install", cwd=clone)
    run("make", "build", "console", cwd=clone)
    # First, since `make package` would write to the real Postgres if DESTDIR were ignored.
    check_install_and_uninstall(from_source, clone, tmp_path / "stage")
    make_with(from_source, clone, "install")
    run("make", "package", cwd=clone)
    assert run("git", "status", "--porcelain", cwd=clone) == ""

    [deb], [tarball] = clone.glob("dist/*.deb"), clone.glob("dist/*.tar.gz")
    check_packages(deb, tarball, major)
    if has_debians_layout(pg_config, major):
        run("lintian", "--fail-on=error", deb)
        check_link_on_path(clone, tmp_path / "linked", major)
    run("dpkg-deb", "--extract", deb, from_deb.root)
    run("tar", "-C", from_tarball.root, "-xf", tarball)
    shutil.rmtree(clone)
    for postgres in (from_source, from_deb, from_tarball):
        check_enforces_a_budget(postgres)
