"""XML as a small tree that knows its lines. Entities are never declared, so none can expand."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from fairmeter._errors import InputError
from fairmeter.topos._input import Source, check_marks, text_of
from fairmeter.topos._limits import MAX_DEPTH, TOO_DEEP, check_values

_ITEMS = re.compile(
    rb"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:]]>|\Z)"
    rb"|(?:\w+:)?(?:(?P<nodes>[nN]ode)|(?P<links>[eE]dge|[lL]ink)|(?P<demands>[dD]emand))[\s/>])",
    re.DOTALL,
)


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


def parse_xml(source: Source) -> Element:
    """The root element of a file."""
    path, data = source.path, source.data
    check_marks(path, data, _ITEMS.finditer(data))
    check_values(data.count(b"<") - data.count(b"</"), path)
    whole = text_of(data)
    text = whole.lstrip()  # expat allows nothing before the declaration
    skipped = whole.count("\n", 0, len(whole) - len(text))
    parser = expat.ParserCreate()
    stack: list[tuple[Element, list[str]]] = [(Element("", 0, {}), [])]

    def refuse(cause: str) -> None:
        raise InputError(f"{path}:{parser.CurrentLineNumber + skipped}: {cause}")

    def start(name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2].lower()
        if len(stack) > MAX_DEPTH:
            refuse(TOO_DEEP)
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
