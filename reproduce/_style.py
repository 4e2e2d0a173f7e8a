"""How every figure looks, whatever the user's own Matplotlib settings."""

from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import style
from matplotlib.rcsetup import cycler

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart. Yellow is faint, so last.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"]

_SETTINGS = {
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "savefig.dpi": 150,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Figures must be both drawn and saved in this context: Matplotlib looks up colours such as `C0` late."""
    with style.context(_SETTINGS, after_reset=True):
        yield
