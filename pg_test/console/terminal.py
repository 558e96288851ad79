"""Runs the console: with its output captured, or in a terminal that tmux provides."""

import functools
import os
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path

from pg_test.harness import PROJECT_ROOT, SUPERUSER, Server, scratch, wait_until


@functools.cache
def program() -> Path:
    """The console, which is built only once a test needs it."""
    subprocess.run([PROJECT_ROOT / "scripts/build-console"], check=True)
    return PROJECT_ROOT / "target/console/release/traffic-control"


def environment(server: Server | None, user: str = SUPERUSER) -> dict[str, str]:
    """Without a server, libpq's default leads to an empty directory, never to a real server."""
    home = str(scratch.new_directory("home-"))
    own = {"PATH": os.environ["PATH"], "HOME": home, "LC_ALL": "C.UTF-8", "PGHOST": home}
    if server is None:
        return own
    address = {"PGHOST": server.host, "PGPORT": str(server.port), "PGDATABASE": "postgres"}
    return own | address | {"PGUSER": user}


def run(
    *arguments: str | Path, env: Mapping[str, str], stdin: str = ""
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [program(), *arguments],
        env=env,
        input=stdin,
        capture_output=True,
        encoding="utf-8",
        timeout=60,
        check=False,
        # So that it has no terminal on which to ask for a password.
        start_new_session=True,
    )


class Terminal:
    """The console under a tmux server of its own. When it ends, `exit N` is printed."""

    def __init__(
        self, *arguments: str | Path, env: Mapping[str, str], width: int = 80, height: int = 24
    ) -> None:
        self._socket = scratch.new_directory("tmux-") / "socket"
        self._env = {**env, "SHELL": "/bin/sh"}
        command = shlex.join(map(str, (program(), *arguments)))
        size = ("-x", str(width), "-y", str(height))
        self.tmux("new-session", "-d", *size, f'{command}; echo "exit $?"; exec cat')

    def __enter__(self) -> "Terminal":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.tmux("kill-server")

    def tmux(self, *arguments: str) -> str:
        command = ["tmux", "-u", "-f", "/dev/null", "-S", str(self._socket), *arguments]
        return subprocess.check_output(command, env=self._env, encoding="utf-8")

    def ask(self, variable: str) -> str:
        """One of tmux's facts about the terminal, such as `alternate_on`."""
        return self.tmux("display-message", "-p", f"#{{{variable}}}").strip()

    def press(self, *keys: str) -> None:
        """Each is a key as tmux names it, or else text to type."""
        self.tmux("send-keys", *keys)

    def text(self) -> str:
        return self.tmux("capture-pane", "-p")

    def wait_for(self, *texts: str, without: str | None = None) -> str:
        """Wait until the screen has all the texts, and return it."""

        def matching() -> str | None:
            screen = self.text()
            has_all = all(text in screen for text in texts)
            return screen if has_all and (without is None or without not in screen) else None

        try:
            return wait_until(matching)
        except TimeoutError:
            raise TimeoutError(f"wanted {texts}, not {without!r}, in:\n{self.text()}") from None

    def selected(self) -> str:
        return next((line for line in self.text().splitlines() if line.startswith("▸")), "")

    def select(self, text: str) -> None:
        """Move down to the row that has this text."""

        def is_there() -> bool:
            if text in (before := self.selected()):
                return True
            self.press("Down")
            wait_until(lambda: self.selected()[:30] != before[:30], f"a row after {before}")
            return False

        self.wait_for(text)
        wait_until(is_there, f"the row {text}")
