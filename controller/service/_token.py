"""The API's token: reading one from a file, and the one that a controller makes if it is given none."""

from __future__ import annotations

import os
import re
import secrets
import stat
from pathlib import Path

from fairmeter._errors import InputError

OWNER_ONLY = 0o600  # the mode of a token's file
_TOKEN = re.compile(rb"[!-~]{16,1024}")
_MAX_TOKEN_FILE = 2048  # bytes that are read of it
_RANDOM_BYTES = 32


def token_file(folder: Path) -> Path:
    """Return the path at which a controller keeps its own token, given its state folder."""
    return folder / "token"


def read_token(path: Path) -> bytes:
    """Read a token. No message quotes `path`, which may be the token itself, given by mistake."""
    try:
        with path.open("rb") as file:
            token = file.read(_MAX_TOKEN_FILE).strip()
    except OSError as error:
        raise InputError(f"cannot read that file: {error.strerror}") from None
    if not _TOKEN.fullmatch(token):
        raise InputError("the file must hold one word of 16 to 1024 ASCII characters")
    return token


def new_token() -> bytes:
    """Make a random token."""
    return secrets.token_hex(_RANDOM_BYTES).encode()


def read_private_token(path: Path) -> bytes | None:
    """Read a token that no other user can have read or planted. Returns None if the file is not such a one."""
    try:
        found = path.lstat()
        trusted_owners = (os.geteuid(), path.parent.stat().st_uid)
        is_shared = found.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
        if stat.S_ISREG(found.st_mode) and found.st_uid in trusted_owners and not is_shared:
            return read_token(path)
    except (OSError, InputError):
        return None
    return None
