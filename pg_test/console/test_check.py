"""`check` needs no server, and says where each mistake is."""

import pytest

from .terminal import environment, run

pytestmark = pytest.mark.timeout(900)

GOOD = """// Reports make way.
{"budgets": [{"name": "reports", "server_share": 20}],
 "rules": [{"budget": "reports", "username": "analyst"},]}
"""


def check(*arguments, stdin=""):
    result = run("check", *arguments, env=environment(None), stdin=stdin)
    return result.returncode, (result.stdout + result.stderr).splitlines()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_good_file(tmp_path, encoding):
    (path := tmp_path / "policy.json").write_text(GOOD, encoding=encoding, newline="\r\n")
    assert check(path) == (0, [f"{path}: ok, 1 budget and 1 rule"])


def test_each_mistake_has_its_file_line_and_column(tmp_path):
    good, bad = tmp_path / "good.json", tmp_path / "bad.json"
    good.write_text(GOOD)
    bad.write_text(GOOD.replace("20", '"lots"').replace('t": "reports', 't": "repotrs'))
    status, (first, second, last) = check(bad, good)
    assert status == 1
    assert first.startswith(f'{bad}:2:50: error: budget 1 ("reports"): server_share:')
    assert second.startswith(f"{bad}:3:23: error: rule 1:")
    assert last.startswith(f"{good}: ok")


def test_warnings_fail_only_if_asked_to():
    policy = GOOD.replace('"server_share": 20', '"thresholds": {"queue_depth": 5}')
    status, (warning, _) = check("-", stdin=policy)
    assert status == 0
    assert ": warning: " in warning
    assert check("--strict", "-", stdin=policy) == (1, [warning])


def test_a_file_that_cannot_be_read_is_not_a_bad_policy(tmp_path):
    status, [message] = check(tmp_path / "missing.json")
    assert status == 2
    assert "missing.json: No such file" in message
