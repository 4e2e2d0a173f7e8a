"""Change one value of a scenario's document, given its key, such as `flows[0].demand`.

The result is not checked here. Building the scenario does that, as if the file had held the value.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fairmeter._errors import InputError, Place, count_of
from fairmeter._policy import suggest
from fairmeter.topos._generators import find_generator, is_generator
from fairmeter.topos._input._documents import Document
from fairmeter.topos._schema import ScenarioEntry

_EVERY_ITEM = "*"
_STEP = re.compile(r"\[(?P<bracketed>[^\]]+)\]|(?:^|\.)(?P<plain>[^.\[\]]+)")
_KEY = re.compile(r"[^.\[\]]+(?:\.[^.\[\]]+|\[[^\]]+\])*")
_POSITION = re.compile(r"[0-9]{1,9}")
_KEYS_WITH_CHOICES = ("flows", "routing", "source", "sizes")  # their text is a name, and then `,choice=value`


def split_key(key: str) -> list[str]:
    """Split a key into its steps.

    >>> split_key("topology.links[0].delay"), split_key("flows[a.b].demand")
    (['topology', 'links', '0', 'delay'], ['flows', 'a.b', 'demand'])
    """
    if not (_KEY.fullmatch(key) and key.isprintable()):
        raise InputError(f"expected a key such as topology.capacity or flows[0].demand, not {key!r}")
    return [step["bracketed"] or step["plain"] for step in _STEP.finditer(key)]


def widest_first(keys: Iterable[str]) -> list[str]:
    """Order keys so that none undoes another: a whole before its parts, and all items before one."""
    return sorted(keys, key=lambda key: (len(split_key(key)), -split_key(key).count(_EVERY_ITEM)))


def with_value(document: Document, key: str, value: object) -> Document:
    """Return a copy of a document with `value` under `key`.

    A step into a list is an item's position, its name, or `*` for all. A step into a text such as `gravity,total=5`
    or `fattree,4` names one of its choices.
    """
    return replace(document, data=_changed(document, document.data, (), split_key(key), value))


def _changed(document: Document, old: Any, place: Place, steps: list[str], value: object) -> Any:
    """Return a copy of `old`, which stands at `place`, with `value` at the end of the remaining `steps`."""
    if not steps:
        return value
    step, *rest = steps
    if old is None:
        old = _default(document, place, step)
    if isinstance(old, dict):
        return {**old, step: _changed(document, old.get(step), (*place, step), rest, value)}
    if isinstance(old, list):
        items = list(old)
        for position in _positions(document, old, place, step):
            items[position] = _changed(document, old[position], (*place, position), rest, value)
        return items
    if not (isinstance(old, str) and place and place[-1] in _KEYS_WITH_CHOICES):
        raise document.error(place, f"this is one value, which has no {step}")
    if rest or _is_item(step):
        raise document.error(place, f"this is {old!r} and not a list, so it has no items to change")
    return _with_choice(old, step, value)


def _is_item(step: str) -> bool:
    return step == _EVERY_ITEM or bool(_POSITION.fullmatch(step))


def _default(document: Document, place: Place, step: str) -> Any:
    """Return what stands for a part that the document leaves out, and into which a key leads by `step`."""
    if place == ("routing",):
        return ScenarioEntry.model_fields["routing"].default
    if not place or _is_item(step) or place[-1] in _KEYS_WITH_CHOICES:
        raise document.error(place, "the scenario does not state this, so no part of it can be changed")
    return {}


def _positions(document: Document, items: list[Any], place: Place, step: str) -> list[int]:
    """Return the positions in a list that a step stands for."""
    if step == _EVERY_ITEM:
        return list(range(len(items)))
    if _POSITION.fullmatch(step):
        if int(step) >= len(items):
            raise document.error(place, f"it has {count_of(len(items), 'item')}, counted from 0, so none is [{step}]")
        return [int(step)]
    names = {str(item["name"]): at for at, item in enumerate(items) if isinstance(item, dict) and "name" in item}
    if step in names:
        return [names[step]]
    hint = f"; {suggest(step, names)}" if names else ""
    raise document.error(place, f"no item of this list is called {step}, and [0] is the first and [*] all{hint}")


def _with_choice(text: str, choice: str, value: object) -> str:
    """Return a text such as `ksp,k=4` with a choice changed or added. With the value None, it is taken out."""
    name, *arguments = text.split(",")
    if is_generator(name):  # name the values that stand by position, so that one of them can be replaced
        parameters = inspect.signature(find_generator(name.strip())).parameters
        for position, (parameter, argument) in enumerate(zip(parameters, arguments, strict=False)):
            if "=" not in argument:
                arguments[position] = f"{parameter}={argument}"
    kept = [argument for argument in arguments if argument.partition("=")[0].strip() != choice]
    if value is not None:
        kept.append(f"{choice}={value}")
    return ",".join([name, *kept])
