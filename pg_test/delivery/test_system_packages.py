"""Installing what a build lacks leaves the server alone, even one that is some releases behind.

The real apt plans each install, on a package database and a repository made here.
"""

import os
import shutil
import subprocess

import pytest

from pg_test.harness import PROJECT_ROOT

pytestmark = pytest.mark.skipif(not shutil.which("apt-get"), reason="needs apt")

SERVER, HEADERS = "postgresql-15", "postgresql-server-dev-15"


def package(name, version, depends=None):
    fields = {"Package": name, "Version": version, "Source": SERVER, "Architecture": "all"}
    fields |= {"Filename": f"{name}_{version}.deb", "Size": 1, "Depends": depends}
    return "".join(f"{key}: {value}\n" for key, value in fields.items() if value)


@pytest.fixture
def plan(tmp_path):
    for directory in ("repository", "etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt"):
        (tmp_path / directory).mkdir(parents=True)
    (tmp_path / "etc/apt/sources.list").write_text(
        f"deb [trusted=yes] file:{tmp_path}/repository ./\n"
    )
    (tmp_path / "apt.conf").write_text(
        f'Dir "{tmp_path}"; Dir::State::status "{tmp_path}/status";\n'
        'Dir::Cache::pkgcache ""; Dir::Cache::srcpkgcache ""; APT::Sandbox::User "root";\n'
    )

    def plan(installed, offered):
        status = (f"{entry}Status: install ok installed\n" for entry in installed)
        (tmp_path / "status").write_text("\n".join(status))
        (tmp_path / "repository/Packages").write_text("\n".join(offered))
        script = f"""
            source scripts/lib/common.sh; source scripts/lib/apt.sh
            apt-get update -qq; plan_install {HEADERS}
            sed -nE 's/^Inst ([^ ]+) .*\\(([^ ]+) .*/\\1=\\2/p' <<<"$apt_plan"
        """
        environment = os.environ | {"APT_CONFIG": str(tmp_path / "apt.conf")}
        command = ("bash", "-c", script)
        return subprocess.run(
            command, cwd=PROJECT_ROOT, env=environment, capture_output=True, text=True
        )

    return plan


@pytest.mark.parametrize(
    ("installed", "offered", "chosen"),
    [
        (["15.8"], ["15.8", "15.10"], "15.8"),
        (["15.8"], ["15.10"], "15.10"),
        (["15.10"], ["15.8", "15.10"], "15.10"),
        ([], ["15.8", "15.10"], "15.10"),
    ],
)
def test_only_the_headers_are_installed(plan, installed, offered, chosen):
    result = plan(
        [package(SERVER, version) for version in installed],
        [package(name, version) for version in offered for name in (SERVER, HEADERS)],
    )
    assert (result.returncode, result.stdout) == (0, f"{HEADERS}={chosen}\n"), result.stderr


def test_an_upgrade_that_cannot_be_avoided_is_left_to_the_user(plan):
    headers = package(HEADERS, "15.10", depends=f"{SERVER} (= 15.10)")
    result = plan([package(SERVER, "15.8")], [package(SERVER, "15.10"), headers])
    assert (result.returncode, result.stdout) == (1, "")
    assert "would upgrade and restart a server" in result.stderr
    assert f"sudo apt-get install {HEADERS}" in result.stderr
