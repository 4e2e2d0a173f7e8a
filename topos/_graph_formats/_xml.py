"""XML as a small tree that knows its lines. Entities are never declared, so none can expand."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from fairmeter._errors import InputError
from fairmeter.topos._input import read_text
from fairmeter.topos._limits import MAX_DEPTH, MAX_LINKS, MAX_NODES, TOO_DEEP, check_values

_LIMITS = {"node": MAX_NODES, "edge": MAX_LINKS, "link": MAX_LINKS}


@dataclass(slots=True)
class Element:
    """An element. Its `tag` is in lower case and has no namespace."""

    tag: str
    line: int
    attributes: dict[str, str]
    children: list[Element] = field(default_factory=list)
    text: str = ""

    def all(self, *tags: str) -> Iterator[Element]:
        """The elements at the end of a path of tags."""
        for child in self.children:
            if child.tag == tags[0]:
                yield from child.all(*tags[1:]) if tags[1:] else (child,)

    def within(self, tag: str) -> Iterator[Element]:
        """The elements with a tag, at any depth."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.within(tag)

    def value(self, *tags: str) -> str:
        """The text at the end of a path of tags, or ""."""
        return "; ".join(element.text for element in self.all(*tags))


def parse_xml(path: Path) -> Element:
    """The root element of a file."""
    whole = read_text(path)
    text = whole.lstrip()  # expat allows nothing before the declaration
    skipped = whole.count("\n", 0, len(whole) - len(text))
    check_values(text.count("<") - text.count("</"), path)
    parser = expat.ParserCreate()
    stack: list[tuple[Element, list[str]]] = [(Element("", 0, {}), [])]
    counts: Counter[str] = Counter()

    def refuse(cause: str) -> None:
        raise InputError(f"{path}:{parser.CurrentLineNumber + skipped}: {cause}")

    def start(name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2].lower()
        if len(stack) > MAX_DEPTH:
            refuse(TOO_DEEP)
        if tag in _LIMITS:
            counts[tag] += 1
            if counts[tag] > _LIMITS[tag]:
                refuse(f"there are more {tag}s than the limit of {_LIMITS[tag]:,}")
        element = Element(tag, parser.CurrentLineNumber + skipped, {k: v.strip() for k, v in attributes.items()})
        stack[-1][0].children.append(element)
        stack.append((element, []))

    def end(name: str) -> None:
        element, pieces = stack.pop()
        element.text = "".join(pieces).strip()

    def doctype(name: str, system: str | None, public: str | None, declarations: int) -> None:
        if declarations:
            refuse("a DOCTYPE that declares entities or defaults is not read; remove it")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda piece: stack[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = doctype
    parser.SkippedEntityHandler = lambda name, _: refuse(f"not valid XML: undefined entity {name}")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{path}:{error.lineno + skipped}: not valid XML: {expat.ErrorString(error.code)}") from None
    return stack[0][0].children[0]
