"""`whatif`, against allocating anew for every link."""

import csv
import json
import random
from dataclasses import replace
from itertools import permutations

import pytest
from click.testing import CliRunner
from support import EXAMPLES

from fairmeter import Flow, Group, Host, Link, Network, Scenario
from fairmeter._whatif import fail_each_link, upgrade_each_link
from fairmeter.cli import main
from fairmeter.topos import load_scenario

CASES = [
    ("maxmin", {}, "shortest"),
    ("maxmin", {}, "ecmp,by=weight"),
    ("alpha-fair", {}, "shortest,by=weight"),
    ("max-throughput", {}, "shortest"),
    ("maxmin-multipath", {}, "ksp,k=2"),
    ("tokens", {}, "shortest"),
    ("gma", {}, "shortest"),
]
TRIANGLE = """
topology:
  links:
    - {from: a, to: b, capacity: 10}
    - {from: a, to: c, capacity: 4}
    - {from: c, to: b, capacity: 4}
    - {from: b, to: "=$x$", capacity: 1}
flows: [{name: big, src: a, dst: b}, {name: small, src: b, dst: "=$x$"}]
"""


def random_scenario(seed, policy, options, routing):
    rng = random.Random(seed)
    ends = [*zip("abcde", "bcdef", strict=True), *(rng.sample("abcdef", 2) for _ in range(3))]
    links = [Link(*pair, rng.choice([4, 4.5, 9]), weight=rng.randint(1, 2)) for pair in ends]
    network = Network(links, [Host("h", "a", 3)])
    pairs = rng.sample(list(permutations("hbcdef", 2)), 7)
    flows = [Flow(src + dst, src, dst, rng.choice([None, None, 1.5])) for src, dst in pairs]
    if policy.startswith("maxmin") and seed % 2:
        flows[:3] = replace(flows[0], minimum=1), replace(flows[1], priority=1), replace(flows[2], group="g")
    return Scenario(network, flows, policy, {policy: options}, groups={"g": Group(2, 2)}, routing=routing)


def anew(scenario, number, **changes):
    """Allocate a scenario that is built afresh, with one link or host changed."""
    parts = [*scenario.network.links, *scenario.network.hosts]
    parts[number] = replace(parts[number], **changes)
    count = len(scenario.network.links)
    return replace(scenario, network=Network(parts[:count], parts[count:])).allocate()


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_failures_agree_with_brute_force(seed, case):
    scenario = random_scenario(seed, *case)
    before = scenario.allocate().rates
    changes = fail_each_link(scenario).changes
    assert sorted(change.wire.number for change in changes) == list(range(len(scenario.network.links)))
    harms = []
    for change in changes:
        after = anew(scenario, change.wire.number, up=False)
        cut_off = sum(not share.paths for share in after.flows)
        lost = (before - after.rates).clip(0).sum()
        figures = change.figures
        found = figures.total_mbps, figures.worst_mbps, figures.cut_off, figures.lost_mbps
        assert found == pytest.approx((after.rates.sum(), after.rates.min(), cut_off, lost), abs=1e-4)
        harms.append((cut_off, len(after.unmet), round(lost, 3)))
    assert harms == sorted(harms, reverse=True)


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_upgrades_agree_with_brute_force(seed, case):
    scenario = random_scenario(seed, *case)
    changes = upgrade_each_link(scenario, mbps=1).changes
    assert len(changes) == len(scenario.network.links) + 1
    totals = []
    for change in changes:
        rates = anew(scenario, change.wire.number, capacity=change.wire.capacity + 1).rates
        assert change.figures.total_mbps == pytest.approx(rates.sum(), abs=1e-4)
        if scenario.policy != "max-throughput":  # whose rates are not unique
            assert change.figures.worst_mbps == pytest.approx(rates.min(), abs=1e-4)
        totals.append(round(rates.sum(), 3))
    assert totals == sorted(totals, reverse=True)


@pytest.mark.parametrize(
    "links",
    [
        [Link("a", "b", 10, reverse_capacity=2)],
        [Link("a", "b", 10, delay=0.001, directed=True), Link("b", "a", 2, delay=0.002, directed=True)],
    ],
)
def test_a_link_whose_directions_differ_changes_in_both(links):
    scenario = Scenario(Network(links), [Flow("there", "a", "b"), Flow("back", "b", "a")])
    (failure,) = fail_each_link(scenario).changes
    assert (failure.wire.name, failure.figures.cut_off) == ("a - b", 2)
    for increase, rates in ({"share": 1}, [20, 4]), ({}, [10.2, 2.2]):
        study = upgrade_each_link(scenario, **increase)
        assert study.scenario_after(*study.changes).allocate().rates == pytest.approx(rates)


@pytest.fixture
def whatif(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.yaml").write_text(TRIANGLE)
    return lambda *words: CliRunner().invoke(main, ["whatif", "x.yaml", *map(str, words)])


def test_it_writes_a_table_a_map_and_a_row_to_run(whatif, tmp_path):
    result = whatif("--fail", "each-link", "--out", "out", "--row", 2)
    assert result.stdout.splitlines()[2].split() == ["2", "a", "-", "b", "0", "1", "6.000", "5.000", "1.000"]
    assert result.stdout.endswith("fairmeter run out/row-2.json\n")
    assert load_scenario("out/row-2.json").allocate().rates.tolist() == [4, 1]
    first, *others = csv.DictReader((tmp_path / "out/whatif.csv").read_text().splitlines())
    assert (first["to"], first["cut_off"], len(others)) == ("'=$x$", "1", 3)
    assert (tmp_path / "out/map.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in whatif("--upgrade", "--out", "out").stderr


def test_json_writes_no_files_and_says_which_links_were_allocated(whatif, tmp_path):
    document = json.loads(whatif("--upgrade", "--add", "50%", "--json").stdout)
    rows = [(row["link"], row["total_gain_mbps"], row["worst_gain_mbps"], row["basis"]) for row in document["links"]]
    assert rows[:3] == [
        ("a - b", 5, 0, "allocation"),
        ("b - =$x$", 0.5, 0.5, "allocation"),
        ("a - c", 0, 0, "evidence"),
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["x.yaml"]


def test_the_row_keeps_a_policy_file(whatif, tmp_path):
    (tmp_path / "own.py").write_text((EXAMPLES / "allocator/equal_split.py").read_text())
    assert whatif("--upgrade", "--policy", "own.py", "--add", 2, "--out", "out", "--json").exit_code == 0
    assert load_scenario("out/row-1.json").allocate().rates.tolist() == [10, 3]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "give either"),
        ("--upgrade --fail each-link", "give either"),
        ("--fail each-link --add 1", "--add is for --upgrade"),
        ("--upgrade --add 0%", "--add: must be above zero"),
        ("--upgrade --add lots", "--add: expected a rate"),
        ("--upgrade --row 5", "the last row is 4"),
        ("--upgrade --policy none", "gives no rates"),
    ],
)
def test_refusals(whatif, tmp_path, words, cause):
    result = whatif(*words.split())
    assert result.exit_code == 2 and cause in result.stderr
    assert not (tmp_path / "results").exists()
