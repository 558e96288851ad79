"""The one temporary directory of this process, its owner, and cleaning up however we exit."""

import atexit
import functools
import os
import pwd
import shutil
import signal
import sys
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

#: Callbacks run last in, first out, so servers stop before their files go.
at_exit = ExitStack()


def run_as_owner() -> dict[str, Any]:
    """Arguments for `subprocess` that drop root, which Postgres refuses to run as."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def give_to_owner(path: Path) -> None:
    """Hand a file or a tree to the user that servers run as."""
    if owner := run_as_owner():
        for entry in (path, *path.rglob("*")):
            os.chown(entry, owner["user"], owner["group"], follow_symlinks=False)


def new_directory(prefix: str) -> Path:
    """An empty directory that servers can write to, removed at exit."""
    path = Path(tempfile.mkdtemp(prefix=prefix, dir=_root()))
    give_to_owner(path)
    return path


def clean_up() -> None:
    """Stop every server and remove every file. A second Ctrl-C does not cut this short."""
    previous = {number: signal.signal(number, signal.SIG_IGN) for number in _STOP_SIGNALS}
    try:
        at_exit.close()
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _is_usable(parent: Path) -> bool:
    # A Unix socket's path has to fit in about 100 bytes.
    if len(str(parent)) > 40:
        return False
    return os.geteuid() != 0 or all(p.stat().st_mode & 0o001 for p in (parent, *parent.parents))


@functools.cache
def _root() -> Path:
    preferred = Path(tempfile.gettempdir()).resolve()
    parent = preferred if _is_usable(preferred) else "/tmp"
    root = Path(tempfile.mkdtemp(prefix="traffic_control-", dir=parent))
    root.chmod(0o755)
    at_exit.callback(shutil.rmtree, root, ignore_errors=True)
    atexit.register(clean_up)
    if threading.current_thread() is threading.main_thread():
        # By default these signals end the process without running `atexit`.
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda received, _frame: sys.exit(128 + received))
    return root
