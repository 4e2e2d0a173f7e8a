"""Shows what a policy says of its progress, on standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import click


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:  # a command that keeps a log shows it there
            click.echo(record.getMessage(), err=True)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Print the log `fairmeter.progress` on standard error."""
    log = logging.getLogger("fairmeter.progress")
    handler = _Echo()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
