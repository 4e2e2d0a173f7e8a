"""Presents allocations and results: as tables for the terminal, as one HTML page, and as figures and CSV.

Nothing here measures or judges. Every figure comes from an `Allocation` or a stored `Result`, so a report can be
rebuilt at any time, and a figure that is unknown is shown as unknown.

- `_comparison` reads a folder of results. `_metrics` defines each figure once, with its format, so that the
  terminal, the page and the charts agree.
- The `_table` modules write for the terminal, through `_terminal`. `_csv` writes tidy tables.
- The `_chart` modules draw Matplotlib figures in the one `_style`. `_page` saves the same figures as files, and as
  inline SVG in `page.html`. Marks carry tags, by which `page.js` highlights a flow in every chart.
- `_sweep` reads a sweep's folder into means and paired differences. `_estimate_tables` makes text of them for the
  terminal, `_latex` and `sweep.html`. `_sweep_charts` draws them, and `_sweep_page` is to a sweep what `_page` is.
- `_live_page` and `_status_table` show a running controller's live view, in a browser and in the terminal. The page
  shares the report's style, and its `_layout` of the network.
- `_write` is the entry point. It imports Matplotlib only when a page is written, since commands must start quickly.

Users' names may hold anything, so each output escapes them in its own way.
"""

from fairmeter.report._write import write_report

__all__ = ["write_report"]
