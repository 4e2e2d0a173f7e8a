"""Tables for LaTeX. Each is a bare `tabular` that needs only booktabs, and compiles whatever the names in it."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from fairmeter.report._estimate_tables import INCOMPLETE_MARK, Number, Table

_NOTE_WIDTH = 56  # characters that fit a paper's column
_HEADING_WIDTH, _UNIT_WIDTH = 12, 15  # characters in a line, so that a heading is no wider than its numbers
_COMMANDS = {
    **{letter: f"\\{letter}" for letter in "#%&_{}"},
    # In braces, these join no ligature, and are no argument of the command that ends the row above.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    # The text commands for these three take a font that many installations have only as a bitmap, which is Type 3.
    "$": r"$\$$",
    "`": r"\`{}",
    "\N{DAGGER}": r"$\dagger$",
    "\N{NO-BREAK SPACE}": "~",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
    "\N{HORIZONTAL ELLIPSIS}": r"\dots{}",
    "\N{RIGHT SINGLE QUOTATION MARK}": r"\textquoteright{}",
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MICRO SIGN}": r"$\mu$",
    "±": r"$\pm$",
    "→": r"$\rightarrow$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "∞": r"$\infty$",
}
_LATIN = {"ß": "ss", "æ": "ae", "Æ": "AE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "œ": "oe", "Œ": "OE"}
_COMMANDS |= {letter: rf"\{name}{{}}" for letter, name in _LATIN.items()}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # those that have a command, which is their name in Unicode
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_LIGATURE = re.compile(r"([-',])(?=\1)")


def latex_text(text: str) -> str:
    r"""Escape text, so that LaTeX prints it as it is.

    >>> print(latex_text("50%_a--b é"))
    50\%\_a-{}-b \'{e}
    """
    letters = unicodedata.normalize("NFC", text)
    return _LIGATURE.sub(r"\1{}", "".join(map(_latex_letter, letters)))


def _latex_letter(letter: str) -> str:
    if letter in _COMMANDS:
        return _COMMANDS[letter]
    code = f"{{[U+{ord(letter):04X}]}}"
    if not letter.isprintable():
        return code
    if letter.isascii():
        return letter
    if letter in _GREEK:
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if letter.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # pdfLaTeX stops at a letter that it has no font for. XeLaTeX and LuaLaTeX, which have \Umathcode, take any.
    return rf"\ifdefined\Umathcode {letter}\else{code}\fi{{}}"


def latex_table(table: Table) -> str:
    """Write a sweep's table. A metric that has margins takes two columns, so that they and its means each line up."""
    has_margins = [any(text.numbers[at].margin for text in table.rows) for at in range(len(table.metrics))]
    specifiers = [*("l" for _ in table.name_headings), "r", *("r@{}l" if split else "r" for split in has_margins)]
    columns = "".join(specifiers)
    width = len(specifiers) + sum(has_margins)
    notes = [line for note in table.notes for line in textwrap.wrap(note, _NOTE_WIDTH)]
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"{\setlength{\tabcolsep}{4pt}%",
        rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}",
        r"\toprule",
        *_head(table, has_margins),
        r"\midrule",
        *_body(table, has_margins),
        r"\bottomrule",
        r"\addlinespace[2pt]",
        *(_line([rf"\multicolumn{{{width}}}{{@{{}}l@{{}}}}{{\footnotesize {latex_text(note)}}}"]) for note in notes),
        r"\end{tabular}}",
    ]
    return "\n".join(lines) + "\n"


def _head(table: Table, has_margins: Sequence[bool]) -> Iterator[str]:
    """Yield the rows of headings, each of which is broken into short lines."""
    columns = [*(_wrap(heading, _HEADING_WIDTH) for heading in table.name_headings), ["$n$"]]
    names = len(columns)
    for title, unit in table.headings:
        unit_lines = _wrap(f"({unit})", _UNIT_WIDTH) if unit else []
        columns.append([*_wrap(title, _HEADING_WIDTH), *(rf"\footnotesize {line}" for line in unit_lines)])
    for cells in zip_longest(*columns, fillvalue=""):
        metrics = zip(cells[names:], has_margins, strict=True)
        spanning = [rf"\multicolumn{{2}}{{c}}{{{cell}}}" if split else cell for cell, split in metrics]
        yield _line([*cells[:names], *spanning])


def _wrap(text: str, width: int) -> list[str]:
    return list(map(latex_text, textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)))


def _body(table: Table, has_margins: Sequence[bool]) -> Iterator[str]:
    """Yield the rows. Those of one setting stand together."""
    has_groups = len({text.row.setting for text in table.rows}) < len(table.rows)
    previous = None
    for row, names, numbers in table.rows:
        if previous and has_groups and row.setting != previous:
            yield r"\addlinespace"
        previous = row.setting
        count = latex_text(f"{INCOMPLETE_MARK if row.left_out else ''}{row.n}")
        yield _line([*map(latex_text, names), count, *map(_number_cells, numbers, has_margins)])


def _number_cells(number: Number, has_margins: bool) -> str:
    sign = "$+$" if number.sign == "+" else latex_text(number.sign)
    margin = rf"\,$\pm$\,{latex_text(number.margin)}" if number.margin else ""
    mean = f"{sign}{latex_text(number.value) or '--'}"
    return f"{mean} & {margin}" if has_margins else mean


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
