"""Runs a command in a guest kernel, User-mode Linux, as if it ran here.

    the caller -> _relay.py -> the kernel -> _init.py -> the command
                         (one serial line: _line.py)

Starting a process is slow in the guest, so this group imports little.
"""

from fairmeter.lab._guest._image import PATIENCE, Image, find_image, guest_command, host_facts, in_guest, no_image
from fairmeter.lab._guest._stalls import stalled_seconds
