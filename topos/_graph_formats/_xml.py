"""Parse XML with defusedxml, keeping each element's line."""

from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from defusedxml.ElementTree import DefusedXMLParser, ParseError

from fairmeter.topos._input._diagnostics import Location
from fairmeter.topos._input._files import Source
from fairmeter.topos._limits import MAX_DEPTH, MAX_VALUES, TOO_DEEP, too_many


class XmlFile:
    """A parsed XML file. Its tags have no namespaces, and its texts and attributes no surrounding space."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._lines: dict[Element, int] = {}
        self._tree = TreeBuilder()
        self._depth = 0

        text = source.text.lstrip()  # XML allows nothing before the declaration
        self._skipped_lines = source.text.count("\n", 0, len(source.text) - len(text))
        parser = DefusedXMLParser(target=self)
        self._expat = parser.parser
        self._expat.StartDoctypeDeclHandler = self._check_doctype
        try:
            parser.feed(text)
            self.root: Element = parser.close()
        except ParseError as error:
            line, _ = error.position
            cause = f"not valid XML: {expat.ErrorString(error.code)}"
            raise source.at(line + self._skipped_lines).error(cause) from None

    def locate(self, element: Element) -> Location:
        return self.source.at(self._lines[element])

    def fold_tags(self) -> None:
        """Put every tag in lower case."""
        for element in self.root.iter():
            element.tag = element.tag.lower()

    @staticmethod
    def text(parent: Element, path: str) -> str:
        """Get the text at `path`, or "". The texts of a repeated element are joined, so that none is lost."""
        return "; ".join(element.text or "" for element in parent.iterfind(path))

    def _current_line(self) -> int:
        return int(self._expat.CurrentLineNumber) + self._skipped_lines

    def _check_doctype(self, name: str, system_id: str | None, public_id: str | None, has_declarations: int) -> None:
        # defusedxml refuses entities by itself, but default attributes can multiply a file's size too.
        if has_declarations:
            cause = "a DOCTYPE that declares entities or defaults is not read; remove it"
            raise self.source.at(self._current_line()).error(cause)

    # The parser calls the four methods below, as it would a `TreeBuilder`'s.

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        line = self._current_line()
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise self.source.at(line).error(TOO_DEEP)
        if len(self._lines) >= MAX_VALUES:
            raise self.source.at(line).error(too_many("values"))
        stripped = {key: value.strip() for key, value in attributes.items()}
        self._lines[self._tree.start(_local_name(tag), stripped)] = line

    def data(self, text: str) -> None:
        self._tree.data(text)

    def end(self, tag: str) -> None:
        self._depth -= 1
        element = self._tree.end(_local_name(tag))
        element.text = (element.text or "").strip()

    def close(self) -> Element:
        return self._tree.close()


def _local_name(tag: str) -> str:
    return tag.rpartition("}")[2]
