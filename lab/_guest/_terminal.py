"""The terminal of a command that runs in the guest, on the host's side."""

from __future__ import annotations

import fcntl
import os
import termios
import time
import tty
from contextlib import suppress
from typing import Any


class Terminal:
    """The caller's terminal, if there is one. The guest's edits and echoes lines; this one still makes signals."""

    def __init__(self) -> None:
        self.descriptors = [number for number in (0, 1, 2) if os.isatty(number)]
        self._modes: list[Any] | None = None

    def size(self) -> list[int]:
        """The bytes of its `struct winsize`."""
        with suppress(OSError, IndexError):
            return list(fcntl.ioctl(self.descriptors[0], termios.TIOCGWINSZ, bytes(8)))
        return [0] * 8

    def in_background(self) -> bool:
        """Whether another job has the keyboard."""
        with suppress(OSError):  # it is no terminal, or not ours, or closed
            return os.tcgetpgrp(0) != os.getpgrp()
        return False

    def await_foreground(self) -> bool:
        """Returns whether there was anything to wait for."""
        waited = self.in_background()
        while self.in_background():
            time.sleep(0.2)
        if waited:
            self.take()
        return waited

    def take(self) -> None:
        """Have it pass keys on as they are typed."""
        with suppress(termios.error):
            if 0 in self.descriptors and not self.in_background():
                modes = termios.tcgetattr(0)
                self._modes = self._modes or termios.tcgetattr(0)
                modes[tty.IFLAG] &= ~termios.ICRNL
                modes[tty.LFLAG] &= ~(termios.ICANON | termios.ECHO | termios.IEXTEN)
                modes[tty.CC][termios.VMIN], modes[tty.CC][termios.VTIME] = 1, 0
                termios.tcsetattr(0, termios.TCSANOW, modes)

    def give_back(self) -> None:
        """Undo `take`."""
        with suppress(termios.error):
            if self._modes and not self.in_background():
                termios.tcsetattr(0, termios.TCSANOW, self._modes)
