"""Reads any file within limits, as text, YAML or JSON, and carries errors and warnings to their places."""

from fairmeter.topos._input._document import Document, Place, parse_json, parse_yaml
from fairmeter.topos._input._notes import keeping_notes, note
from fairmeter.topos._input._text import read_text

__all__ = ["Document", "Place", "keeping_notes", "note", "parse_json", "parse_yaml", "read_text"]
