"""What all readers share.

- `_files` turns a file into text, and parses the choices after its name (`Source`).
- `_documents` parses YAML and JSON into plain values that can be traced back to their lines (`Document`).
- `_headings` finds what a table's heading or a graph's attribute means, and its unit.
- `_diagnostics` gives errors their `Location`, and collects warnings for the scenario that is being loaded.
"""
