"""Puts our code round Mininet's methods.

The hooks go on Mininet's classes. Handing `mn` subclasses would not last: a user's own `--custom` file replaces
them just by importing `Mininet` or `CLI`, and a script would never see them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any


def around(owner: object, method: str, hook: Callable[..., Any]) -> None:
    """Have a method call `hook` instead, with the original before its own arguments."""
    plain = getattr(owner, method)

    @wraps(plain)
    def hooked(*args: Any, **kwargs: Any) -> Any:
        return hook(plain, *args, **kwargs)

    setattr(owner, method, hooked)
