"""Finds the papers that can be reproduced, and runs one."""

from __future__ import annotations

import pkgutil
from importlib import import_module

from fairmeter._errors import InputError
from fairmeter._policies import suggest
from fairmeter.reproduce import _experiments
from fairmeter.reproduce._study import Study
from fairmeter.reproduce._style import house_style


def papers() -> list[str]:
    """The policies whose papers can be reproduced."""
    modules = pkgutil.iter_modules(_experiments.__path__)
    return sorted(module.name.replace("_", "-") for module in modules if not module.name.startswith("_"))


def chosen_papers(name: str) -> list[str]:
    """What a name stands for: one paper, or with `all` every one."""
    known = papers()
    if name not in (*known, "all"):
        raise InputError(f"there is no reproduction called {name!r}; {suggest(name, [*known, 'all'])}")
    return known if name == "all" else [name]


def run_paper(name: str, study: Study) -> None:
    """Run a paper's experiments, which fill `study`."""
    with house_style():
        import_module(f"{_experiments.__name__}.{name.replace('-', '_')}").reproduce(study)
