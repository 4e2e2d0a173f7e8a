"""`fairmeter polytope`."""

from __future__ import annotations

import io
import json
from pathlib import Path

import click

from fairmeter._errors import InputError
from fairmeter._files import check_writable, write_file
from fairmeter._model import Flow
from fairmeter._policy import suggest
from fairmeter.cli._scenario_options import custom_option
from fairmeter.plugins.maxmin_multipath import Polytope, throughput_polytope
from fairmeter.plugins.maxmin_multipath._polytope import MAX_FLOWS
from fairmeter.report._polytope_picture import check_drawable, draw_polytope
from fairmeter.report._style import new_figure, report_style
from fairmeter.report._terminal import aligned, format_rate, stderr, stdout, warn
from fairmeter.topos import load_scenario

_SUFFIXES = ".png", ".pdf", ".svg"


@click.command()
@click.argument("scenario")
@click.option("--flow", "names", multiple=True, metavar="NAME", help="Keep only the flows so named. Repeatable.")
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Draw it, as .png, .pdf or .svg.")
@click.option("--force", is_flag=True, help="Replace the picture if it is already there.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
@custom_option
def polytope(scenario: str, names: tuple[str, ...], out: Path | None, force: bool, as_json: bool) -> None:
    """Show every combination of rates that some routing can carry, and water-filling over them.

    It takes up to six flows, and a picture two or three. Flows that --flow leaves out send nothing.
    """
    loaded = load_scenario(scenario)
    for text in loaded.warnings:
        warn(text)
    flows = _chosen(loaded.flows, names)
    if out:
        if out.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--out: {out} must end in one of {', '.join(_SUFFIXES)}")
        check_drawable(len(flows))
        check_writable(out, overwrite=force)
    shape = throughput_polytope(loaded.network, flows)
    if as_json:
        click.echo(json.dumps({**shape.to_dict(), "warnings": list(loaded.warnings)}, indent=2, allow_nan=False))
    else:
        _print(shape)
    if out:
        picture = io.BytesIO()
        with report_style():
            figure = new_figure(4.5)
            draw_polytope(figure, shape)
            figure.savefig(picture, format=out.suffix[1:].lower())
        write_file(out, picture.getvalue(), overwrite=force)
        stderr().print(f"wrote {out}", soft_wrap=True)


def _chosen(flows: tuple[Flow, ...], names: tuple[str, ...]) -> tuple[Flow, ...]:
    by_name = {flow.name: flow for flow in flows}
    for name in names:
        if name not in by_name:
            raise InputError(f"--flow: no flow is called {name!r}; {suggest(name, list(by_name))}")
    chosen = tuple(by_name[name] for name in dict.fromkeys(names)) or flows
    if len(chosen) > MAX_FLOWS:
        raise InputError(
            f"{len(chosen)} flows are too many for a polytope, whose faces can grow exponentially; "
            f"choose at most {MAX_FLOWS}, as in --flow {chosen[0].name} --flow {chosen[1].name}"
        )
    return chosen


def _print(shape: Polytope) -> None:
    console = stdout()
    steps = shape.water_fill()[1:]
    console.print(aligned({"inequalities, in Mbit/s": shape.inequalities()}), soft_wrap=True)
    headings = [*(f"step {number}" for number in range(1, len(steps))), "max-min fair"]
    columns = {heading: [format_rate(rate) for rate in rates] for heading, rates in zip(headings, steps, strict=True)}
    console.print()
    console.print(aligned({"water-filling": [flow.name for flow in shape.flows], **columns}, headings), soft_wrap=True)
