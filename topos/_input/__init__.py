"""What all readers share: a file's text and choices, its headings and units, its limits, and notes with places."""

from fairmeter.topos._input._counting import check_lists, check_marks, check_sections
from fairmeter.topos._input._document import Document, Place, parse_edited_json, parse_json, parse_yaml
from fairmeter.topos._input._headings import (
    ENDS,
    FLOW_COLUMNS,
    LINK_COLUMNS,
    Columns,
    Fit,
    Heading,
    is_bare,
    near_miss,
    read_heading,
    read_headings,
    split_unit,
    with_unit,
)
from fairmeter.topos._input._names import CONTROLS, is_error_value, likeness
from fairmeter.topos._input._notes import keeping_notes, note, note_cases, note_look_alikes
from fairmeter.topos._input._source import WORKBOOKS, Source, is_same_unit, rate_unit
from fairmeter.topos._input._text import MissingFileError, line_at, lines_of, read_text, text_of

__all__ = [
    "CONTROLS",
    "ENDS",
    "FLOW_COLUMNS",
    "LINK_COLUMNS",
    "WORKBOOKS",
    "Columns",
    "Document",
    "Fit",
    "Heading",
    "MissingFileError",
    "Place",
    "Source",
    "check_lists",
    "check_marks",
    "check_sections",
    "is_bare",
    "is_error_value",
    "is_same_unit",
    "keeping_notes",
    "likeness",
    "line_at",
    "lines_of",
    "near_miss",
    "note",
    "note_cases",
    "note_look_alikes",
    "parse_edited_json",
    "parse_json",
    "parse_yaml",
    "rate_unit",
    "read_heading",
    "read_headings",
    "read_text",
    "split_unit",
    "text_of",
    "with_unit",
]
