"""Under `setsid` or `su -c`, no SIGHUP tells the console that its terminal has closed."""

import os
import pty
import subprocess
import termios

from .terminal import environment, program


def test_it_ends_with_its_terminal(cluster):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    env = environment(cluster)
    console = subprocess.Popen([program(), "top"], env=env, start_new_session=True, **streams)
    os.close(theirs)
    try:
        screen = b""
        while b"quit" not in screen:
            screen += os.read(ours, 4096)
        os.close(ours)
        assert console.wait(timeout=20) == 2
    finally:
        console.kill()
        console.wait()
