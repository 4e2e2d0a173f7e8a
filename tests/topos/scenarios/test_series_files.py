"""`flows: FILE,step=3s` reads the same series from every format that holds one."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from openpyxl import Workbook

from fairmeter import InputError
from fairmeter.topos import scenario_from_dict

TOPOLOGY = {"capacity": 9, "links": [{"from": "a", "to": "b"}, {"from": "b", "to": "c"}]}
SERIES = {"a→b": [1.5, 0, 3], "c→a": [0, 0, 2]}  # nothing is sent in the second step
FLAT = [[0, 1.5, 0, 0, 0, 0, 0, 0, 0], [0] * 9, [0, 3, 0, 0, 0, 0, 2, 0, 0]]
CUBE = np.reshape(FLAT, (3, 3, 3))


def lines(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


TEXTS = {
    "bare.txt": lines(FLAT),
    "timed.csv": lines([[f"2004-03-01 0{hour}:00", *row] for hour, row in enumerate(FLAT)], ","),
    "headed.csv": "time,a->b,b->c,c->a\n1,1.5,0,\n2,0,0,NA\n3,3,0,2\n",
    "commas.csv": "time;a->b;c->a\n1;1,5;0\n2;0;0\n3;3;2000 kbit/s\n",
    "units.csv": "time,a->b,c->a\n,kbit/s,kbit/s\n1,1500,0\n2,,\n3,3000,2000\nTotal,4500,2000\n",
    "squares.txt": "\n".join(map(lines, CUBE)),
    "list.csv": "time,src,dst,demand\n10,a,b,3\n2,a,b,1.5\n9,a,b,0\n10,c,a,2\n",
}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in TEXTS.items():
        Path(name).write_text(text)


def load(flows, **keys):
    return scenario_from_dict({"topology": TOPOLOGY, "flows": flows, **keys})


def demands(flows, **keys):
    return load(flows, **keys).series.to_dict()["demands"]


@pytest.mark.parametrize("name", TEXTS)
def test_texts(name):
    scenario = load(f"{name},step=3s")
    assert scenario.series.to_dict() == {"step": 3, "demands": SERIES}
    assert [flow.demand for flow in scenario.flows] == [1.5, 0]
    assert scenario_from_dict(scenario.to_dict()) == scenario


def test_arrays_workbooks_and_compressed_files():
    np.save("cube.npy", np.asfortranarray(CUBE))
    np.savez("flat.npz", day=np.array(FLAT, dtype=np.float32) * 1000)
    Path("bare.gz").write_bytes(gzip.compress(TEXTS["bare.txt"].encode()))
    book = Workbook()
    for row in [["time", "a->b", "c->a"], [1, 1.5, 0], [2, 0, 0], [3, 3, 2]]:
        book.active.append(row)
    book.save("book.xlsx")
    for name in ("cube.npy", "flat.npz,unit=kbit/s", "bare.gz", "book.xlsx"):
        assert demands(f"{name},step=1") == SERIES


def test_a_folder_is_played_in_the_order_of_its_names():
    Path("day").mkdir()
    Path("day/README").write_text("Three matrices.")
    Path("day/tm2.csv").write_text("src,dst,demand\na,b,1.5\n")
    Path("day/tm9.txt").write_text(lines(CUBE[1]))
    totem = '<src id="a"><dst id="b">3000</dst></src><src id="c"><dst id="a">2000</dst></src>'
    info = '<info><units><unit type="bandwidth" value="kbps"/></units></info>'
    Path("day/tm10.xml").write_text(f"<TrafficMatrixFile>{info}<IntraTM>{totem}</IntraTM></TrafficMatrixFile>")
    assert demands("day,step=3s") == SERIES
    for week in (11, 12):
        Path(f"day/tm{week}.txt").write_text(TEXTS["bare.txt"])
    assert demands("day,step=3s,first=7") == SERIES
    assert len(load("day,step=3s").warnings) == 1  # of the nodes' order, and only once


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        ("first=3", {"a→b": [3], "c→a": [2]}),
        ("last=2", {"a→b": [1.5, 0]}),
        ("every=2", {"a→b": [1.5, 3], "c→a": [0, 2]}),
    ],
)
def test_a_range(choices, expected):
    assert demands(f"bare.txt,step=3s,{choices}") == expected


def test_listed_flows_take_their_demands_from_a_series():
    flows = [{"name": "x", "src": "a", "dst": "b", "weight": 2}, {"name": "y", "src": "c", "dst": "a"}]
    expected = {"x": SERIES["a→b"], "y": SERIES["c→a"]}
    assert demands(flows, series={"step": "3s", "source": "bare.txt"}) == expected
    assert demands(flows, series={"step": 3, "demands": expected}) == expected
    for stated, cause in [
        ({"demands": {"z": [1]}}, "series.demands.z: no flow has that name"),
        ({"demands": {"x": [1], "y": [1, 2]}}, "series.demands.y: it has 2 steps, but x has 1"),
        ({}, "needs either demands or a source"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(flows, series={"step": 3, **stated})


def test_a_large_series_is_stored_as_its_file_and_a_digest():
    year = np.ones((40_000, 3, 3))
    np.save("year.npy", year)
    scenario = load("year.npy,step=5min,unit=kbit/s,first=2")
    document = scenario.to_dict()
    assert document["series"].keys() == {"step", "source", "sha256"}
    assert scenario_from_dict(document) == scenario
    np.save("year.npy", 2 * year)
    with pytest.raises(InputError, match="no longer those"):
        scenario_from_dict(document)


@pytest.mark.parametrize(
    ("text", "choices", "message"),
    [
        (TEXTS["bare.txt"], "step=0", "step: expected a time of at least 1ms"),
        (TEXTS["bare.txt"], "step=1,last=4", "last=4 is beyond its 3 matrices"),
        (TEXTS["bare.txt"], "step=1,first=3,last=2", "comes before"),
        (TEXTS["bare.txt"], "step=1,line=2", "choose a range by first= and last="),
        (TEXTS["bare.txt"], "first=2", "add ,step=3s"),
        (TEXTS["bare.txt"] + "1 2 3\n", "step=1", "x.txt:4: it has 3 cells"),
        (TEXTS["bare.txt"].replace("3", "-3"), "step=1", "x.txt:3: column 2"),
        (TEXTS["bare.txt"].replace("3", "1e999"), "step=1", "x.txt:3: column 2"),
        (TEXTS["squares.txt"] + "0 1 0\n", "step=1", "the last matrix has only 1 of its 3 rows"),
        (TEXTS["list.csv"] + "2,a,b,7\n", "step=1", "x.txt:6: a → b has a second demand"),
        (TEXTS["list.csv"] + "2,a,z,7\n", "step=1", "x.txt:6: no host or switch is called z"),
        ("t;a->b\n1;1.500\n2;2.500\n", "step=1", "1.500 is ambiguous"),
        (TEXTS["headed.csv"] + "Source: our routers\n", "step=1", "x.txt:5: it has no demands"),
        (lines(CUBE[0]), "step=1", "it holds one matrix"),
        (lines([[0] * 9] * 2), "step=1", "no demand in these matrices is above zero"),
    ],
)
def test_refusals(text, choices, message):
    Path("x.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        load(f"x.txt,{choices}")
