"""The demo tells its story, and leaves nothing behind however it ends."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from pg_test.harness import PROJECT_ROOT, wait_until


@pytest.fixture
def scratch():
    # pytest's own directories are closed to the user that servers run as.
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        os.chmod(directory, 0o755)
        yield Path(directory)


@pytest.fixture
def demo(scratch):
    with subprocess.Popen(
        [sys.executable, "-m", "benches.demo", "--seconds=1"],
        cwd=PROJECT_ROOT,
        env=os.environ | {"TMPDIR": str(scratch)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell leaves Ctrl-C ignored in the jobs that it runs in the background.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        yield process
        process.terminate()


def programs_running_from(directory):
    """The demo runs its server and pgbench from a copy of Postgres in its scratch directory."""
    names = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            program = (process / "cmdline").read_bytes().split(b"\0")[0]
        except OSError:
            continue
        if program.startswith(bytes(directory)):
            names.append(os.path.basename(program).decode())
    return names


def test_demo_shows_latency_a_refusal_and_the_bucket(demo, scratch):
    output, _ = demo.communicate()

    assert demo.returncode == 0, output
    assert 'ERROR:  Traffic Control: budget "reports" exceeded' in output
    assert re.search(r"budget +\| debt_ms.*\n.*\n +reports \| +\d+", output)
    for phase in ("application alone", "with the report", "with the budget"):
        assert re.search(rf"\| {phase} +\| +[\d,.]+ \| +[\d,.]+ \| +\d+% \|", output)
    assert programs_running_from(scratch) == []
    assert list(scratch.iterdir()) == []


def test_ctrl_c_in_the_storm_stops_and_removes_everything(demo, scratch):
    assert any(line.startswith("2. A report runs away") for line in demo.stdout)
    wait_until(lambda: {"postgres", "pgbench"} <= set(programs_running_from(scratch)))

    os.killpg(demo.pid, signal.SIGINT)
    output, _ = demo.communicate()

    assert demo.returncode == 130, output
    assert "Traceback" not in output
    assert programs_running_from(scratch) == []
    assert list(scratch.iterdir()) == []
