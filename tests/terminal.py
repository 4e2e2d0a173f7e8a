"""`fairmeter mn` on a terminal."""

import fcntl
import os
import pty
import select
import subprocess
import termios
from contextlib import contextmanager

from support import FAIRMETER


@contextmanager
def terminal(*arguments):
    """Run `fairmeter mn`. Yield the process, and a function that types keys and returns the output up to a prompt."""
    master, slave = pty.openpty()
    process = subprocess.Popen(
        [FAIRMETER, "mn", *arguments],
        **dict.fromkeys(["stdin", "stdout", "stderr"], slave),
        env={**os.environ, "TERM": "dumb", "COLUMNS": "200"},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )

    def press(keys, until="\nmininet> "):
        os.write(master, keys.encode())
        shown = b""
        while until.encode() not in shown:
            assert select.select([master], [], [], 60)[0], shown.decode()
            shown += os.read(master, 65536)
        return shown.decode().replace("\r", "")

    try:
        yield process, press
    finally:
        process.kill()
        process.wait()
        os.close(master)
        os.close(slave)
