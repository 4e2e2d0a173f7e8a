"""Renders a sweep: as one HTML page that loads nothing, and as files of the same charts and tables."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any

from fairmeter._result import title_of
from fairmeter._statistics import CONFIDENCE
from fairmeter.report._comparison import folder_name
from fairmeter.report._estimate_tables import INCOMPLETE_MARK, estimates_csv, scale_note, tables_of
from fairmeter.report._latex import latex_table
from fairmeter.report._metrics import phase_columns
from fairmeter.report._page import image_files, inline_svg, load_template, read_asset
from fairmeter.report._style import report_style
from fairmeter.report._sweep import SCENARIO, SweepReport
from fairmeter.report._sweep_charts import Chart, SweepCharts

_MAX_CHARTS = 30  # of the means on the page, and as many of the differences
_MAX_PANEL_NAME = 100  # bytes of a file's name


def render_sweep_page(sweep: SweepReport, charts: SweepCharts) -> str:
    """Return the text of `report.html`."""
    first, *others = (sweep.labels.get(name, title_of(name)) for name in sweep.axes[SCENARIO])
    return load_template("sweep.html").render(
        sweep=sweep,
        title=f"{first} and {len(others)} more" if others else first,
        axes={key: values for key, values in sweep.axes.items() if key != SCENARIO},
        scale_note=scale_note(sweep.means),
        confidence=f"{CONFIDENCE:.0%}",
        incomplete_mark=INCOMPLETE_MARK,
        means=_section(sweep, charts, paired=False),
        differences=_section(sweep, charts, paired=True),
        phases=_phase_columns(sweep),
        style=read_asset("page.css"),
    )


def _phase_columns(sweep: SweepReport) -> dict[str, list[str]]:
    """Write the points' phases by heading. It is empty if they have none."""
    rows = list(sweep.phases())
    if not rows:
        return {}
    varied = [key for key, values in sweep.axes.items() if len(values) > 1]
    names = {sweep.label(key): [sweep.value_label(key, dict(row[0])[key]) for row in rows] for key in varied}
    names[sweep.label("policy")] = [sweep.series_label(series) for _, series, _ in rows]
    return names | phase_columns([phase for _, _, phase in rows])


def render_sweep_figures(charts: SweepCharts, formats: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """Yield the file name and the contents of every chart, in each of the `formats`."""
    with report_style():
        for stem, chart in _named_charts(charts):
            yield from image_files(charts.draw(chart), stem, formats)


@report_style()
def _section(sweep: SweepReport, charts: SweepCharts, *, paired: bool) -> dict[str, Any]:
    """Return the tables of the means or of the differences, and their charts by panel."""
    remaining = charts.charts(paired=paired)
    numbered = enumerate(islice(remaining, _MAX_CHARTS))
    panels = [
        [(chart.metric.title, inline_svg(charts.draw(chart), salt=f"{paired}-{number}")) for number, chart in group]
        for _, group in groupby(numbered, key=lambda pair: pair[1].panel)
    ]
    return {"tables": tables_of(sweep, paired=paired), "panels": panels, "more_charts": len(list(remaining))}


def render_sweep_tables(sweep: SweepReport, formats: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the file name and the text of every table, as CSV and for LaTeX if those are among the `formats`."""
    for stem, paired in ("summary", False), ("differences", True):
        tables = tables_of(sweep, paired=paired)
        if tables and "csv" in formats:
            yield f"{stem}.csv", estimates_csv(sweep, paired=paired)
        if "tex" in formats:
            for table in tables:
                yield f"{stem}{table.ending}.tex", latex_table(table)


def _named_charts(charts: SweepCharts) -> Iterator[tuple[str, Chart]]:
    """Yield every chart with a name for its files, such as `total_mbps-difference`, that no other has."""
    uses: Counter[str] = Counter()
    for chart in [*charts.charts(paired=False), *charts.charts(paired=True)]:
        parts = [chart.metric.field]
        if chart.paired:
            parts.append("difference")
        if chart.panel:
            panel = folder_name("-".join(value for _, value in chart.panel))
            parts.append(panel.encode()[:_MAX_PANEL_NAME].decode(errors="ignore"))
        stem = "-".join(parts)
        uses[stem.lower()] += 1
        count = uses[stem.lower()]
        yield (stem if count == 1 else f"{stem}+{count}"), chart
