"""`fairmeter run`."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

import click

from fairmeter._files import check_writable, no_empty_folders
from fairmeter._result import RESULT_FILE, stem_of
from fairmeter._scenario import Scenario
from fairmeter.cli._kernel_option import clock_option, kernel_option
from fairmeter.cli._progress import Interrupted, run_with_progress
from fairmeter.cli._run_options import capture_options, new_folder, output_options, result_size, settings_options
from fairmeter.cli._scenario_options import scenario_options
from fairmeter.cli._signals import STOP
from fairmeter.lab import Capture, Experiment, Settings
from fairmeter.lab._verdict._recorded_run import RECORDING_FILE
from fairmeter.report._result_table import result_table
from fairmeter.report._terminal import stderr, stdout


@click.command()
@scenario_options
@settings_options
@kernel_option
@clock_option
@capture_options
@output_options
@click.option(
    "--save-recording", is_flag=True, help="Also write the counters that the verdict went by, to judge again."
)
@click.option("--dashboard", is_flag=True, help="Serve a live page of the run on loopback, and print its URL.")
@click.option(
    "--dashboard-port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    help="The same, on this port and not on any free one.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, not as a table.")
def run(
    scenario: Scenario,
    settings: Settings,
    kernel: str,
    clock: str,
    capture: Capture | None,
    out: Path | None,
    force: bool,
    save_recording: bool,
    dashboard: bool,
    dashboard_port: int | None,
    as_json: bool,
) -> None:
    """Enforce an allocation in Mininet, and measure what each flow gets.

    Writes DIR/result.json. Exits with 1 if the measurement is not valid.
    """
    folder = out or new_folder(stem_of(scenario.name), scenario.policy)
    with no_empty_folders(folder), ExitStack() as stack:
        check_writable(folder / RESULT_FILE, overwrite=force)  # before the machine is measured, which takes a while
        experiment = Experiment(
            scenario, settings, kernel=kernel, clock=clock, capture=capture, keep_recording=save_recording
        )
        size = result_size(scenario, settings, experiment.duration) + (capture.limit if capture else 0)
        check_writable(folder / RESULT_FILE, overwrite=force, size=size)
        if dashboard or dashboard_port is not None:
            url = stack.enter_context(experiment.dashboard(dashboard_port or 0))
            stderr().print(f"dashboard: {url}", soft_wrap=True)
        try:
            result = run_with_progress(scenario, experiment)
            interrupted = False
        except Interrupted as interruption:
            result = interruption.result
            interrupted = True
        try:
            path = result.save(folder, overwrite=force)
            extras = experiment.save_captures(folder)
            if experiment.recording:
                extras.append(experiment.recording.save(folder, overwrite=True))
            else:  # an earlier run's would be taken for this one's
                (folder / RECORDING_FILE).unlink(missing_ok=True)
        finally:  # if it cannot be saved, it is still shown
            if as_json:
                click.echo(result.to_json(), nl=False)
            else:
                stdout().print(result_table(result), soft_wrap=True)
    for written in (path, *extras):
        stderr().print(f"wrote {written}", soft_wrap=True)
    if interrupted:
        raise SystemExit(STOP.status)
    if not result.valid:
        raise SystemExit(1)
