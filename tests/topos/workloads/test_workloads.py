"""Sizes, and the transfers that workloads make."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import stats

from fairmeter import InputError
from fairmeter.cli import main
from fairmeter.lab.sweep._scenarios import seeded_scenarios
from fairmeter.topos import load_scenario, scenario_from_dict

LINE = {"links": [{"from": "a", "to": "b", "capacity": 10}, {"from": "b", "to": "c", "capacity": 5}]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sized(size):
    return scenario_from_dict({"topology": LINE, "flows": [{"src": "a", "dst": "b", "size": size}]}).flows[0].size


def workload(**stated):
    given = {key: value for key, value in ({"arrivals": 1, "count": 4000, "sizes": "1kB"} | stated).items() if value}
    return scenario_from_dict({"topology": LINE, "workloads": [given]})


def sizes(stated):
    return np.array([flow.size for flow in workload(sizes=stated).flows])


@pytest.mark.parametrize(
    ("text", "size"),
    [
        (1500, 1500),
        ("1e6", 10**6),
        ("5MB", 5 * 10**6),
        ("5 MiB", 5 << 20),
        ("1,5 kB", 1500),
        ("2KB", 2000),
        ("3 gigabytes", 3 * 10**9),
        ("7 B", 7),
        ("10k", 10_000),
    ],
)
def test_sizes(text, size):
    assert sized(text) == size


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (-5, "must not be negative"),
        ("0 MB", "above zero"),
        (2.5, "whole number of bytes"),
        ("5Mb", "reads as bits"),
        ("5 Mbit", "reads as bits"),
        ("5Kibit", "reads as bits"),
        ("40 bits", "reads as bits"),
        ("5 MB/s", "is a rate"),
        ("5Mbps", "is a rate"),
        ("5 s", "unknown unit"),
        ("big", "expected a size"),
        (True, "expected a size"),
        (float("nan"), "expected a size"),
        ("1e30", "too large"),
    ],
)
def test_sizes_that_are_refused_by_name(text, words):
    with pytest.raises(InputError, match=rf"flows\[0\].size: .*{words}"):
        sized(text)


def test_a_table_of_flows_and_allocate():
    Path("flows.csv").write_text("src,dst,protocol,Size (kB),packet size\na,b,tcp,1448,100\na,c,udp,,100\n")
    Path("s.json").write_text(json.dumps({"topology": LINE, "flows": "flows.csv"}))
    flows = json.loads(CliRunner().invoke(main, ["allocate", "s.json", "--json"]).stdout)["flows"]
    assert [(f["size_bytes"], f["predicted_completion_s"]) for f in flows] == [
        (1448000, approx(12.112 / 5)),
        (None, None),
    ]
    assert "2.422" in CliRunner().invoke(main, ["allocate", "s.json"]).stdout


def test_arrivals_are_poisson_at_the_load_of_the_busiest_link():
    flows = workload(arrivals=None, load="60%", sizes=14480, start=2).flows
    gaps = np.diff([2, *(flow.start for flow in flows)])
    rate = 0.6 * 5e6 / (15140 * 8) * 3  # a third of the six pairs cross b → c
    assert stats.kstest(gaps, stats.expon(scale=1 / rate).cdf).pvalue > 0.01
    pairs = Counter((flow.src, flow.dst) for flow in flows)
    assert len(pairs) == 6 and stats.chisquare(list(pairs.values())).pvalue > 0.01


def test_seeds_pairs_and_shared_fields():
    stated = {"count": None, "duration": 50, "sizes": "exponential,mean=9kB", "pairs": [["a", "b"]], "group": "g"}
    scenario = workload(**stated)
    assert scenario == workload(**stated) == scenario_from_dict(scenario.to_dict()) != workload(**stated, seed=1)
    assert {(f.src, f.dst, f.protocol, f.group, f.start < 50) for f in scenario.flows} == {("a", "b", "tcp", "g", True)}
    assert [flow.size for flow in workload(**stated, arrivals=2).flows[:9]] == [
        flow.size for flow in scenario.flows[:9]
    ]
    Path("s.json").write_text(json.dumps({"topology": LINE, "workloads": [{"arrivals": 1, "count": 3, "sizes": 9}]}))
    assert len({scenario.flows for scenario in seeded_scenarios("s.json", [0, 1, 2]).values()}) == 3


def test_named_distributions():
    assert stats.kstest(sizes("exponential,mean=50kB"), stats.expon(scale=50_000).cdf).pvalue > 0.01
    assert stats.kstest(sizes("pareto,mean=30kB,shape=3"), stats.pareto(3, scale=20_000).cdf).pvalue > 0.01
    assert set(sizes("fixed,2kB")) == {2000}
    cut = workload(arrivals=None, load=0.5, sizes="pareto,100kB,shape=1.1,max=200kB", pairs=[["a", "b"]]).flows
    assert max(flow.size for flow in cut) == 200_000
    assert sum(flow.size for flow in cut) * 8 * 1514 / 1448 / cut[-1].start == approx(5e6, rel=0.08)


@pytest.mark.parametrize(
    "text",
    [
        "1000 0.2\n2000 0.5\n10000 1\n",
        "# web search\n1000\t20\n2000\t50\n10000\t100\n",
        "4000.5\n1000 0.2\n2000 0.5\n1e4 1.0\n",
        "Size (kB);CDF (%)\r\n1;20\r\n2;50,0\r\n10;100\r\n",
        "cdf,bytes,note\n0.2,1000,1\n0.5,2000,1\n1,10000,1\n",
        "size,cdf,note\nkB,,\n1,0.2,small\n2,0.5,\n10,1,large\n",
        "size,share\n1kB,20%\n2kB,50%\n10kB,100%\n",
    ],
)
def test_a_table_of_a_cdf(text):
    Path("cdf.txt").write_text(text)
    drawn = sizes("cdf.txt")
    assert drawn.tolist() == sizes([[1000, 0.2], ["2kB", 0.5], ["10kB", 1]]).tolist()
    assert [np.mean(drawn <= size) for size in (999, 1000, 1500, 6000, 10_000)] == approx(
        [0, 0.2, 0.35, 0.75, 1], abs=0.025
    )


@pytest.mark.parametrize(
    ("stated", "cdf", "words"),
    [
        ({"load": 0.5}, "", r"workloads\[0\]: give exactly one of load and arrivals"),
        ({"count": None}, "", "exactly one of count and duration"),
        ({"arrivals": None, "load": 60}, "", "load: a bare load is a share"),
        ({"count": 10**9}, "", "limit"),
        ({"pairs": [["a", "x"]]}, "", "pairs: no host or switch is called x"),
        ({"pairs": "all"}, "", "pairs: must be 'random'"),
        ({"sizes": "paretto,1kB"}, "", "sizes: .*did you mean pareto"),
        ({"sizes": "pareto,1kB,shape=1"}, "", "shape: must be above 1"),
        ({"sizes": "exponential,mean=5Mb"}, "", "mean: the unit 'Mb' reads as bits"),
        ({"sizes": "gone.csv"}, "", "gone.csv: no such file"),
        ({"sizes": "cdf.txt"}, "10 0.5\n20 0.9\n", "cdf.txt:2: a CDF must end at 1"),
        ({"sizes": "cdf.txt"}, "10 0.5\n20 0.4\n30 1\n", "cdf.txt:2: neither"),
        ({"sizes": "cdf.txt"}, "6 1 0.15\n13 1 1\n", "cdf.txt:1: a CDF needs two columns"),
        ({"sizes": "cdf.txt"}, "size (packets),cdf\n6,0.15\n13,1\n", "bytes, not packets"),
        ({"sizes": "cdf.txt"}, "size (kB),cdf\n1,NaN\n2,0.5\n3,1\n", "cdf.txt:2: "),
        ({"sizes": "cdf.txt"}, "10 0.5\nlots 1\n", "cdf.txt:2: expected a size"),
    ],
)
def test_what_is_refused(stated, cdf, words):
    Path("cdf.txt").write_text(cdf)
    with pytest.raises(InputError, match=words):
        workload(**stated)


def test_an_overload_is_announced_and_listed_flows_stay():
    document = {
        "topology": LINE,
        "flows": [{"src": "a", "dst": "b"}],
        "workloads": [{"load": 1.2, "count": 2, "sizes": 9}],
    }
    Path("s.json").write_text(json.dumps(document))
    scenario = load_scenario("s.json")
    assert [flow.name for flow in scenario.flows] == ["a→b", "w1-1", "w1-2"]
    assert "120%, so transfers will pile up" in scenario.warnings[0]
