"""The options that write packet captures."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from fairmeter._errors import InputError
from fairmeter._model._units import parse_size
from fairmeter.lab import Capture


def capture_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--capture` and its companions, and call `command` with one `capture`, or None, instead."""

    @wraps(command)
    def with_capture(
        *args: Any, capture: tuple[str, ...], capture_payload: bool, capture_limit: str | None, **rest: Any
    ) -> Any:
        if not capture and (capture_payload or capture_limit):
            raise InputError("--capture-payload and --capture-limit need a --capture, which names a flow or a link")
        try:
            limit = Capture.limit if capture_limit is None else parse_size(capture_limit)
        except InputError as error:
            raise InputError(error, place=("--capture-limit",)) from None
        return command(*args, capture=Capture(capture, capture_payload, limit) if capture else None, **rest)

    click.option("--capture-limit", metavar="SIZE", help="The most for all its files.  [default: 50MB]")(with_capture)
    click.option("--capture-payload", is_flag=True, help="Capture whole packets, not only headers.")(with_capture)
    text = "Write pcap files of a flow, or of a link such as s1-s2. Repeatable."
    return click.option("--capture", multiple=True, metavar="NAME", help=text)(with_capture)
