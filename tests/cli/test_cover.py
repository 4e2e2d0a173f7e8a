"""`fairmeter cover`."""

import json

import networkx as nx
import pytest
from click.testing import CliRunner
from support import EXAMPLES

from fairmeter.cli import main
from fairmeter.plugins.gma import AllocationGraph, all_pairs
from fairmeter.topos import barabasi_albert


def invoke(*arguments):
    return CliRunner().invoke(main, ["cover", *map(str, arguments)])


def as_graph(folder, size):
    lines = [f"{a + 1}|{b + 1}|-1\n" for a, b in nx.barabasi_albert_graph(size, 1, 0).edges]
    (folder / "as-rel.txt").write_text("# source:topology\n" + "".join(lines))
    return folder / "as-rel.txt"


@pytest.mark.parametrize("paths", [1, 2])
def test_an_as_graph_gets_the_papers_capacities_and_alpha(tmp_path, paths):
    done = invoke(as_graph(tmp_path, 150), "--capacity", "gravity", "--paths", paths, "--json")
    assert "no capacity is given" not in done.stderr
    (found,) = json.loads(done.stdout)["covers"]
    network = barabasi_albert(150, 1)  # the same graph, in Gbit/s
    shares = (all_pairs(AllocationGraph(network), paths) > 1e-4).sum(axis=1) / 149
    expected = dict(zip(network.switches, shares, strict=True))
    assert found["alpha_mbps"] == pytest.approx(0.1)
    assert {f"s{name}": share for name, share in found["by_source"].items()} == expected
    assert found["least"] == min(expected.values()) < found["median"]


def test_it_takes_a_graph_whose_pairs_are_too_many_for_a_scenario(tmp_path):
    done = invoke(as_graph(tmp_path, 1200), "--sources", 5, "--alpha", "0", "--alpha", "10G")
    assert done.exit_code == 0 and "a sample of 5 of the 1,200 switches" in done.stdout
    assert [line.split()[-1] for line in done.stdout.splitlines()[1:3]] == ["100.0%", "0.0%"]


def test_a_scenarios_matrices_count():
    (found,) = json.loads(invoke(EXAMPLES / "gma-example.yaml", "--alpha", "0.2", "--json").stdout)["covers"]
    assert (found["by_source"]["B"], found["by_source"]["A1"]) == (pytest.approx(2 / 3), 0)


@pytest.mark.parametrize("words", [("--alpha", "fast"), ("--alpha", "-1"), ("--capacity", "0"), ("--paths", "0")])
def test_bad_options_are_named(words):
    done = invoke("ring,4", *words)
    assert done.exit_code == 2 and words[0] in done.output
