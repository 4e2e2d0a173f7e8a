"""How every figure looks, whatever the user's own Matplotlib settings."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style

from fairmeter.report._style import BASE_SETTINGS

_SETTINGS = {**BASE_SETTINGS, "savefig.dpi": 150}


@contextmanager
def house_style() -> Iterator[None]:
    """Figures must be both drawn and saved in this context: Matplotlib looks up colours such as `C0` late."""
    with style.context(_SETTINGS, after_reset=True):
        yield
