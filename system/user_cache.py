"""The user's cache folder, and whether another user could change a file that we are about to run."""

from __future__ import annotations

import os
import pwd
import stat
from pathlib import Path


def cache_folder() -> Path:
    """Return the folder for what fairmeter keeps between runs. It may not exist."""
    under_sudo = "SUDO_UID" in os.environ and os.geteuid() == 0  # which may keep the user's HOME
    home = pwd.getpwuid(0).pw_dir if under_sudo else os.path.expanduser("~")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path(home, ".cache"), "fairmeter")


def other_writer(path: Path) -> Path | None:
    """Return the file or folder through which someone other than root and us could replace `path`, if there is one.

    The path must have no symbolic link. Its parts that do not exist yet are passed over.
    """
    root = os.stat("/").st_uid  # not 0 in a user namespace
    write_bits = stat.S_IWOTH
    if os.geteuid() == root:  # other users often have a group of their own, and a umask that lets it write
        write_bits |= stat.S_IWGRP
    for part in (*reversed(path.parents), path):
        try:
            status = part.lstat()
        except OSError:
            return None
        guards_its_entries = part != path and status.st_mode & stat.S_ISVTX  # as /tmp does
        if status.st_uid not in (root, os.geteuid()) or (status.st_mode & write_bits and not guards_its_entries):
            return part
    return None
