from dataclasses import replace

import numpy as np
import pytest
from support import one_link

from fairmeter._planned import planned_result
from fairmeter._statistics import estimate
from fairmeter.lab import Settings
from fairmeter.lab.sweep._grid import Cell, Point
from fairmeter.lab.sweep._job import Job
from fairmeter.lab.sweep._records import FIGURES, CellSummary, cell_record, mean_records
from fairmeter.report._sweep_table import records_csv, sweep_table


def valid(value):
    return CellSummary("valid", figures=dict.fromkeys(FIGURES, value))


def records(*seeds, name="net", scale=1.0):
    """Return the means and the cells for each seed's list of outcomes."""
    job = Job(one_link({}), Settings(scale=scale), {})
    outcomes = {
        (seed, repeat): outcome for seed, repeats in enumerate(seeds) for repeat, outcome in enumerate(repeats, 1)
    }
    cells = [Cell(Point(name, "maxmin", ""), *key, key, job) for key in outcomes]
    return list(mean_records(cells, outcomes)), [cell_record(cell, outcomes[cell.key]) for cell in cells]


@pytest.mark.parametrize("size", [2, 5])
def test_intervals_hold_the_true_mean_95_times_in_100(size):
    estimates = map(estimate, np.random.default_rng(0).normal(10, 3, (3000, size)).tolist())
    assert np.mean([abs(mean - 10) <= margin for mean, margin in estimates]) == pytest.approx(0.95, abs=0.012)


@pytest.mark.parametrize("samples", [[4.0], [4.0] * 9, [4.0, 4.0 + 1e-13], [0.0, 0.0]])
def test_no_spread_gives_no_interval(samples):
    assert estimate(samples).margin is None


def test_repeats_of_a_seed_are_one_sample():
    total = records([valid(1)] * 50, [valid(1), valid(3)], [valid(3)])[0][0]
    assert (total["mean"], total["n"], total["over"], total["valid"]) == (2, 3, "seeds", 53)
    assert total["high"] == pytest.approx(2 + 4.3027 / 3**0.5, abs=1e-4)  # Student's table, 2 degrees of freedom


def test_with_one_seed_the_repeats_are_the_samples():
    total = records([valid(1), valid(2), valid(3)])[0][0]
    assert (total["n"], total["over"], round(total["low"], 3)) == (3, "repeats", -0.484)


def test_the_only_valid_seed_has_no_interval():
    total = records([valid(1), valid(2)], [CellSummary("failed")] * 2)[0][0]
    assert (total["mean"], total["n"], total["low"]) == (1.5, 1, None)


def test_a_figure_that_one_run_lacks_has_no_mean():
    assert records([valid(1), valid(None)])[0][0]["mean"] is None


@pytest.mark.parametrize("flaw", [{"valid": False, "problems": ("too slow",)}, {"partial": True}])
def test_invalid_runs_are_left_out_and_announced(flaw):
    invalid = CellSummary.of(planned_result(one_link({}, capacity=900)).model_copy(update=flaw))
    means, cells = records([valid(1), valid(3), invalid, CellSummary("failed", ("no lab",)), CellSummary()])
    assert [means[0][key] for key in ("mean", "n", "invalid", "failed", "pending")] == [2, 2, 1, 1, 1]
    text = sweep_table(means, cells).plain
    assert text.splitlines()[1].endswith("1 NOT VALID, 1 FAILED, 1 not run")
    assert "leave out 3 of 5 cells" in text
    assert f"repeat 3: NOT VALID: {invalid.problems[0]}" in text
    assert "repeat 4: FAILED: no lab" in text


def test_the_table_rounds_margins_up_and_shows_the_scale():
    text = sweep_table(*records([valid(0.5), valid(0.5000001)], scale=0.2)).plain
    assert "0.500 ± 0.001  50.0% ± 0.1%  50.00% ± 0.01%" in text
    assert text.splitlines()[1].split()[:4] == ["net", "maxmin", "2", "0.2"]


def test_names_stay_text():
    means, cells = records([replace(valid(1), status="failed", problems=("\x1b[2J",))], name="=1+1[red]")
    assert records_csv(means).splitlines()[1].startswith("'=1+1[red],")
    text = sweep_table(means, cells).plain
    assert "=1+1[red]" in text and "\x1b" not in text
