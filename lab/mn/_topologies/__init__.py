"""Mininet's descriptions of a network: its built-in shapes, `--custom` Python files and MiniEdit's files.

`_find` and `_miniedit` turn each into a Mininet `Topo`, which is inert data, and `_convert` turns that into a
`Topology` for the commands that do not run `mn`. Mininet is imported only when a `Topo` is asked for.
"""
