"""The demo tells its story, and leaves nothing behind however it ends."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from benches import outages
from benches.common.pooled import Pool
from benches.demo import OUTAGES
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
        [sys.executable, "-m", "benches.demo", "--outages=hot-row", "--seconds=3"],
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


def processes_of(directory):
    """The demo's own, which inherit its TMPDIR, and its server's, which run from a copy there."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            environment = (process / "environ").read_bytes().split(b"\0")
            program = (process / "exe").readlink()
        except OSError:
            continue
        if b"TMPDIR=" + bytes(directory) in environment or program.is_relative_to(directory):
            found.append(program.name)
    return found


def test_the_gauntlet_has_the_demos_outages():
    assert set(OUTAGES) <= outages.by_name().keys()


def test_demo_shows_an_outage_without_and_with_the_line(demo, scratch):
    output, _ = demo.communicate()

    assert demo.returncode == 0, output
    assert "traffic_control.protect = all" in output
    [shares] = re.findall(r"\| A hot row[^|]*\| +(\d+)% \| +(\d+)% \|", output)
    assert int(shares[0]) <= int(shares[1])
    without, with_it = re.findall(r"the culprit: (.*)", output)
    assert "53000" not in without
    assert re.search(r"^[1-9]\d* completed.* failed \(53000\)", with_it)
    assert processes_of(scratch) == []
    assert list(scratch.iterdir()) == []


def test_ctrl_c_in_a_run_stops_and_removes_everything(demo, scratch):
    assert any(line.startswith("1. A hot row") for line in demo.stdout)
    wait_until(lambda: processes_of(scratch).count("postgres") > Pool().size)

    os.killpg(demo.pid, signal.SIGINT)
    output, _ = demo.communicate()

    assert demo.returncode == 130, output
    assert "Traceback" not in output
    assert processes_of(scratch) == []
    assert list(scratch.iterdir()) == []
