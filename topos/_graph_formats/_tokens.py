"""A tokenizer for GML and for SNDlib's native text."""

import re

from fairmeter._errors import InputError
from fairmeter.topos._input._files import Source
from fairmeter.topos._limits import MAX_DEPTH, MAX_VALUES, TOO_DEEP, too_many


class Tokens:
    """A cursor over a file's tokens. `next` is the token that comes next, or "" at the end, and `line` is its line.

    The pattern `skip` matches space and comments, and `token` matches one token.
    """

    def __init__(self, source: Source, *, skip: str, token: str) -> None:
        self._source = source
        self._matches = re.finditer(rf"(?:{skip})|(?P<token>{token})|(?P<invalid>.)", source.text, re.DOTALL)
        self._offset = 0
        self._count = 0
        self.next = ""
        self.line = 1
        self._advance()

    def error(self, cause: str) -> InputError:
        """Make an error on the current line."""
        return self._source.at(self.line).error(cause)

    def unexpected(self, expected: str) -> InputError:
        """Make an error that says what should have come next."""
        found = repr(self.next[:40]) if self.next else "the end of the file"
        return self.error(f"expected {expected}, not {found}")

    def take(self, expected: str, *, excluding: str = "") -> str:
        """Consume the next token, which must not start with a character in `excluding`. `expected` is for the error."""
        token = self.next
        if not token or token[0] in excluding:
            raise self.unexpected(expected)
        self._advance()
        return token

    def accept(self, token: str) -> bool:
        """Consume `token`, in any letter case, if it comes next."""
        if self.next.lower() != token:
            return False
        self._advance()
        return True

    def expect(self, token: str) -> None:
        """Consume `token`, which must come next."""
        if not self.accept(token):
            raise self.unexpected(token)

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(TOO_DEEP)

    def _advance(self) -> None:
        for match in self._matches:
            if match.lastgroup is None:
                continue
            self.line += self._source.text.count("\n", self._offset, match.start())
            self._offset = match.start()
            self._count += 1
            self.next = match[0]
            if match.lastgroup == "invalid":
                raise self.error("a quotation is not closed" if self.next == '"' else f"unexpected {self.next!r}")
            if self._count > MAX_VALUES:
                raise self.error(too_many("values"))
            return
        self.next = ""
