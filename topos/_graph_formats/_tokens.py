"""A cursor over the words of a text format, which knows its line."""

import re

from fairmeter._errors import InputError
from fairmeter.topos._input import Source, text_of
from fairmeter.topos._limits import MAX_DEPTH, MAX_VALUES, TOO_DEEP, TOO_MANY_VALUES, check_values


class Tokens:
    """`next` is the word that comes next, or "" at the end, and `line` is where it stands.

    `skip` matches space and comments, and `word` one word. Nothing is read ahead of need.
    """

    def __init__(self, source: Source, skip: str, word: str) -> None:
        check_values(source.data.count(b"\n"), source.path)
        self._path = source.path
        self._text = text_of(source.data)
        self._matches = re.finditer(rf"(?:{skip})|({word})|(.)", self._text, re.DOTALL)
        self._start = self._count = 0
        self.next, self.line = "", 1
        self._advance()

    def error(self, cause: str) -> InputError:
        """An error on the current line."""
        return InputError(f"{self._path}:{self.line}: {cause}")

    def unexpected(self, wanted: str) -> InputError:
        """An error that says what should have come next."""
        return self.error(f"expected {wanted}, not {repr(self.next[:40]) if self.next else 'the end of the file'}")

    def take(self, wanted: str, unless: str = "") -> str:
        """The next word, which must exist and not start with a character in `unless`."""
        word = self.next
        if not word or word[0] in unless:
            raise self.unexpected(wanted)
        self._advance()
        return word

    def accept(self, word: str) -> bool:
        """Move past `word`, in any letter case, if it comes next."""
        if found := self.next.lower() == word:
            self._advance()
        return found

    def expect(self, word: str) -> None:
        """Move past `word`, which must come next."""
        if not self.accept(word):
            raise self.unexpected(word)

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(TOO_DEEP)

    def _advance(self) -> None:
        for match in self._matches:
            if match.lastindex:
                self.line += self._text.count("\n", self._start, match.start())
                self.next, self._start = match[0], match.start()
                self._count += 1
                if match.lastindex == 2:
                    raise self.error("a quotation is not closed" if self.next == '"' else f"unexpected {self.next!r}")
                if self._count > MAX_VALUES:
                    raise self.error(TOO_MANY_VALUES)
                return
        self.next = ""
