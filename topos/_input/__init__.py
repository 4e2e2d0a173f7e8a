"""What all readers share.

- `_files` turns a file into text, and parses the choices after its name (`Source`).
- `_documents` parses YAML and JSON into plain values that can be traced back to their lines (`Document`).
- `_headings` finds what a table's heading or a graph's attribute means, and its unit.
- `_diagnostics` gives errors their `Location`, and collects warnings for the scenario that is being loaded.

The names below are those that other packages use.
"""

from fairmeter._errors import Place
from fairmeter.topos._input._diagnostics import keeping_notes, note
from fairmeter.topos._input._documents import Document, parse_edited_json, parse_json, parse_yaml
from fairmeter.topos._input._files import MissingFileError, read_text

__all__ = [
    "Document",
    "MissingFileError",
    "Place",
    "keeping_notes",
    "note",
    "parse_edited_json",
    "parse_json",
    "parse_yaml",
    "read_text",
]
