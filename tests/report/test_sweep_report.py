"""A sweep's report: its statistics, and its charts and tables."""

import csv
import re
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from sample_results import ODD_NAMES
from scipy import stats
from support import ROOT, one_link

from fairmeter import InputError
from fairmeter._planned import planned_result
from fairmeter._sweep_index import IndexedCell, SweepIndex
from fairmeter.cli import main
from fairmeter.lab.sweep import Grid, Sweep
from fairmeter.report import write_report
from fairmeter.report._estimate_tables import tables_of
from fairmeter.report._latex import latex_table, latex_text
from fairmeter.report._style import report_style
from fairmeter.report._sweep import SweepReport
from fairmeter.report._sweep_charts import SweepCharts

STORED = ROOT / "tests/lab/sweep/stored"
TEX_NAMES = [*ODD_NAMES, r"[x] \input{x} ^^5c~#&%", '*<a|b> "c" !` -- ,,', "Łódź ą λΩ 東京 \x1b"]
PLANNED = planned_result(one_link({}))


def store(folder, runs, key="load"):
    """Store a sweep, given the total rate by (value of the axis, policy, sample, seed).

    A negative total is that of a run that is not valid, and None that of one that failed.
    """
    cells = []
    for number, ((value, policy, sample, seed), total) in enumerate(runs.items()):
        policy, _, options = policy.partition(" | ")
        place = {"scenario": "net", "values": {key: value}, "policy": policy, "options": options, "sample": sample}
        failure = "no lab" if total is None else None
        cells.append(IndexedCell(**place, seed=seed, repeat=1, key=f"{number:x}", failure=failure))
        if total is not None:
            flows = (PLANNED.flows[0].model_copy(update={"allocated_mbps": abs(total)}),)
            path = folder / "cells" / cells[-1].key / "result.json"
            path.parent.mkdir(parents=True)
            path.write_text(PLANNED.model_copy(update={"flows": flows, "valid": total >= 0}).to_json())
    SweepIndex(traffic=False, cells=cells).save(folder)
    return folder


def by_seed(**totals):
    return {("1", policy, "", seed): total for policy, each in totals.items() for seed, total in enumerate(each)}


def total(row):
    return row.estimates["total_mbps"]


def drawn(folder, over=None, paired=False, **choices):
    """Return the axes of the first chart."""
    charts = SweepCharts(SweepReport(folder, **choices), over, 3.33)
    with report_style():
        return charts.draw(next(charts.charts(paired=paired))).axes[0]


def test_a_paired_difference_shows_what_overlapping_intervals_hide(tmp_path):
    first, second = [10, 20, 30, 40], [11, 21.5, 31, 41.2]
    sweep = SweepReport(store(tmp_path, by_seed(a=first, b=second)))
    assert total(sweep.means[0]).bounds[1] > total(sweep.means[1]).bounds[0]
    [row] = sweep.differences
    assert total(row).bounds == pytest.approx(stats.ttest_rel(second, first).confidence_interval())
    assert tables_of(sweep, paired=True)[0].rows[0].numbers[0] == ("+", "1.175", "0.376", True)
    assert total(SweepReport(tmp_path, baseline="b").differences[0]).mean == pytest.approx(-1.175)


def test_a_pair_with_a_bad_run_is_left_out_and_marked_everywhere(tmp_path):
    sweep = SweepReport(store(tmp_path, by_seed(a=[10, -900, 30, 40, 50], b=[11, 21, None, 43, 55])))
    [row] = sweep.differences
    assert (total(row).mean, row.n, row.left_out) == (3, 3, "2 of 5 pairs")
    assert [(total(row).mean, row.left_out) for row in sweep.means] == [(32.5, "1 NOT VALID"), (32.5, "1 FAILED")]
    assert sweep.faults[1] == "net load=1 b, seed 2, repeat 1: FAILED: no lab"
    assert r"b & $\dagger$3 &" in latex_table(tables_of(sweep, paired=True)[0])
    axes = drawn(tmp_path, paired=True)
    assert [text.get_text() for text in axes.texts] == ["†"]
    assert axes.figure.get_supxlabel().startswith("† Leaves out")


def test_files_are_paired_by_name_and_their_seeds_are_one_sample(tmp_path):
    totals = np.random.default_rng(0).uniform(1, 9, (2, 3, 4))  # by policy, file and seed
    runs = {("1", "ab"[policy], f"tm{file}", seed): rate for (policy, file, seed), rate in np.ndenumerate(totals)}
    shuffled = sorted(runs.items(), key=lambda run: (run[0][1], run[1]))
    [row] = SweepReport(store(tmp_path, dict(shuffled))).differences
    first, second = totals.mean(axis=2)
    assert (row.n, row.kind) == (3, "files")
    assert total(row).bounds == pytest.approx(stats.ttest_rel(second, first).confidence_interval())


def test_an_allocation_that_no_seed_changes_is_every_seeds_partner(tmp_path):
    [row] = SweepReport(store(tmp_path, by_seed(fixed=[10], random=[11, 12, 16]))).differences
    assert (total(row).mean, row.n, row.left_out) == (3, 3, "")


@pytest.mark.parametrize(("first", "second"), [([1], [2]), ([1, -2], [2, 5]), ([1, 2], [1 + 1e-12, 2 + 3e-12])])
def test_one_pair_or_mere_rounding_gives_no_interval(tmp_path, first, second):
    [row] = SweepReport(store(tmp_path, by_seed(a=first, b=second))).differences
    assert total(row).margin is None


def test_quantities_get_lines_in_their_order_and_words_get_dots(tmp_path):
    runs = {(value, policy, "", 0): rate for rate, value in enumerate(["1G", "10", "100M"], 1) for policy in "ab"}
    axes = drawn(store(tmp_path / "rates", runs))
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[10, 2], [100, 3], [1000, 1]]))
    assert (axes.get_xscale(), axes.get_ylim()[0]) == ("log", 0)
    assert len({line.get_marker() for line in axes.lines}) == len({line.get_linestyle() for line in axes.lines}) == 2

    axes = drawn(store(tmp_path / "words", {(value, "a", "", 0): 1 for value in ("ecmp", "shortest")}))
    assert axes.lines[0].get_linestyle() == "None"
    assert [label.get_text() for label in axes.get_yticklabels()] == ["ecmp", "shortest"]


def test_a_policys_option_is_an_axis_too(tmp_path):
    axes = drawn(store(tmp_path, by_seed(**{"a": [5], "b | k=1": [1], "b | k=2": [7]})))
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[1, 5], [2, 5]], [[1, 1], [2, 7]]]
    assert axes.get_xlabel() == "b.k"


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"baseline": "c"}, "no policy of this sweep is called 'c'; choose from a, b k=1"),
        ({"baseline": "b"}, "as in 'b k=1'"),
        ({"over": "lod"}, "did you mean load"),
        ({"figures": ["total"]}, "did you mean total_mbps"),
        ({"labels": ["totl_mbps=x"]}, "did you mean total_mbps"),
        ({"labels": ["a"]}, "expected NAME=TEXT"),
        ({"width": "0"}, "from 2 to 12 inches"),
        ({"width": "wide"}, "from 2 to 12 inches"),
    ],
)
def test_a_bad_choice_writes_nothing(tmp_path, choices, message):
    with pytest.raises(InputError, match=message):
        write_report(store(tmp_path, by_seed(**{"a": [5], "b | k=1": [1], "b | k=2": [7]})), **choices)
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sweep.json", "{", "cannot list the sweep's cells"),
        ("sweep.json", '{"format": 2}', "upgrade"),
        ("summary.csv", "", "it is missing.*resume"),
        ("cells.csv", "a,b\n1,2,3\n", "cannot list the sweep's cells"),
        ("cells.csv", "scenario,policy,seed,repeat,cell\nx,y,0,1,../..\n", r"cells\[0\].key"),
    ],
)
def test_a_damaged_index_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        SweepReport(tmp_path)


def test_a_sweeps_options_are_refused_for_a_run(tmp_path):
    PLANNED.save(tmp_path)
    for option in ["--label", "a=b"], ["--export", "tex"]:
        done = CliRunner().invoke(main, ["report", str(tmp_path), *option])
        assert done.exit_code == 2 and "sweep" in done.stderr


@pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def test_a_folder_of_version_0_1_has_the_means_that_it_stored(folder):
    [row] = SweepReport(folder).means
    stored = next(csv.DictReader((folder / "summary.csv").read_text().splitlines()))
    assert (total(row).mean, row.n, row.kind) == (
        pytest.approx(float(stored["mean"])),
        int(stored["n"]),
        stored["over"],
    )


def test_a_sweep_from_python_has_the_same_means_in_its_report(tmp_path):
    sweep = Sweep(Grid(["ba,4,1"], set={"topology.source.switches": [4, 5]}, seeds=3, traffic=False), tmp_path)
    sweep.run()
    expected = [(mean["low"], mean["high"]) for mean in sweep.means() if mean["figure"] == "total_mbps"]
    assert [total(row).bounds for row in SweepReport(tmp_path).means] == expected
    shutil.rmtree(tmp_path / "cells")
    done = CliRunner().invoke(main, ["report", str(tmp_path), "--export", "all"])
    assert done.exit_code == 1 and "leave out 6 of 6 cells" in done.stdout


@pytest.mark.parametrize("name", TEX_NAMES)
def test_no_name_leaves_a_command_or_a_special_character_in_latex(name):
    ours = r"\\ifdefined\\Umathcode .\\else|\\fi|\\text[a-z]+|\\char34|\$\\([A-Za-z]+|\$)\$|\\[#%&_{}'`L]"
    rest = re.sub(ours, "", latex_text(name))
    assert rest.isascii() and not re.search(r'[\\#$%&_^~<>|"`]|--|^[\[*]', rest)
    assert rest.count("{") == rest.count("}")


@pytest.fixture(scope="module")
def oddly_labelled(tmp_path_factory):
    runs = {(value, name, "", seed): 1 + seed for value in "12" for name in TEX_NAMES for seed in (0, 1)}
    folder = store(tmp_path_factory.mktemp("odd"), runs | {("2", TEX_NAMES[1], "", 2): None})
    labels = ["--label", r"load=$\frac$ a=b", "--label", "total_mbps=<i>T</i>", "--label", "load=1=_low"]
    options = ["--figure", "total_mbps", "--width", "254pt", "--export", "pdf,tex,csv"]
    done = CliRunner().invoke(main, ["report", str(folder), *labels, *options])
    assert done.exit_code == 1 and "\x1b" not in done.stdout
    return folder


@pytest.mark.slow
def test_exports_have_the_width_the_fonts_and_the_labels(oddly_labelled):
    export = oddly_labelled / "export"
    for name in "total_mbps.pdf", "total_mbps-difference.pdf":
        pdf = (export / name).read_bytes()
        assert b"/Type3" not in pdf and b"/FontFile2" in pdf
        assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(254 * 72 / 72.27)
    table = (export / "summary.tex").read_text("utf-8")
    assert r"$\$$\textbackslash{}frac$\$$ a=b & policy & $n$" in table and "\n\\_low & " in table
    assert len((export / "differences.csv").read_text("utf-8").splitlines()) > len(TEX_NAMES)
    page = (oddly_labelled / "report.html").read_text("utf-8")
    assert "<i>T" not in page and "<script" not in page and "INCOMPLETE" in page
    assert re.search(r"<text [^>]*>\$\\frac\$ a=b</text>", page)
