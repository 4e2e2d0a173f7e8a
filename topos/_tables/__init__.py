"""Read links, flows and size distributions from tables: delimited text and workbooks.

`_grids` cuts a file into cells. A text gives one `Grid` for each possible delimiter, and a workbook (`_workbook`) gives
one for its sheet. `_table` then looks for a header among each grid's top rows, so the header decides the delimiter.
`_lists` reads a link or a flow from each row, `_matrices` reads traffic matrices, and `_traffic` tells the two apart.
`_series` reads every matrix of a series, where `_matrices` reads one. `_cdf`
reads the sizes of a workload. `_numbers` reads a cell's number, whatever its decimal mark. `_arrays` makes a grid
of an array that NumPy saved.

Rows become the entries that a scenario file would list, so one schema checks both. Every heading, cell and row is
either understood, or named in a warning or an error.
"""
