import gzip

import pytest

from fairmeter import InputError
from fairmeter.topos import scenario_from_dict

SIX = {"ab": 5, "ac": 3, "ba": 2, "bc": 1, "ca": 4, "cb": 6}
SERIES = "0 5 3 2 0 1 4 6 0\n0 7 0 0 0 0 0 0 0\n"


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("corner", "demands"),
    [
        ("Gigabit/s", {"ab": 5000}),
        ("Demand in kilobits per second", {"ab": 0.005}),
        ("From \\ To", {"ab": 5}),
        ("To \\ From", {"ba": 5}),
        ("dst/src (GBPS)", {"ba": 5000}),
        ("From → To ↓", {"ba": 5}),
    ],
)
def test_the_corner(flows, corner, demands, delimiter):
    assert flows(f"{corner},a,b\na,0,5\nb,0,0\n".replace(",", delimiter)) == (demands, "")


def test_a_corner_in_doubt(flows):
    assert "x.csv:1: the corner 'Erlang' is read as" in flows("Erlang,a,b\na,0,5")[1]
    for corner in ("Megabytes/s", "GB/S", "x1000 Mbps", "delay (ms)"):
        with pytest.raises(InputError, match=r"x\.csv:\d"):
            flows(f"{corner},a,b\na,0,5")


def test_totals_and_remarks_are_named(flows):
    demands, warnings = flows(",a,b,Total,Notes\na,0,5,5,checked\nb,NaN,0,0\nTotal,0,5,5\n")
    assert demands == {"ab": 5}
    assert all(part in warnings for part in ("no node: Total, Notes", "x.csv:4: this row of totals", "left out: b → a"))


@pytest.mark.parametrize(
    "text",
    [
        "0,5,3\n2,0,1\n4,6,0\n",
        "0.0e+00 5.0e+00 3.0e+00\n2 0 1\n4 6 0\n",
        "Traffic\n\n-;5,0;3\n2;-;1\n4;6;-\n",
        ",5,3\n2,,1\n4,6,\n",
        ",0,1,2\n0,0,5,3\n1,2,0,1\n2,4,6,0\n",
        "1,2,3\n0,5,3\n2,0,1\n4,6,0\n",
        "0,5,3,2,0,1,4,6,0",
        "2004-03-01 00:05,0,5,3,2,0,1,4,6,0",
    ],
)
@pytest.mark.parametrize("nodes", ["abc", "012", "201"])
def test_numbers_alone_go_in_the_nodes_order(flows, text, nodes):
    demands, warnings = flows(text, nodes=nodes)
    order = sorted(nodes)
    assert demands == {pair.translate(str.maketrans("abc", "".join(order))): rate for pair, rate in SIX.items()}
    assert ", ".join(order) in warnings or text.startswith(",0,1,2")  # which names such nodes


def test_names_above_the_columns_only(flows):
    assert flows("c,b,a\n0,6,4\n1,0,2\n3,5,0\n")[0] == SIX


def test_rows_of_numbered_nodes_and_a_rate_stay_a_list(flows):
    assert flows("0,1,5\n1,2,3\n2,0,4\n", nodes="012")[0] == {"01": 5, "12": 3, "20": 4}


def test_a_short_row_is_named(flows):
    assert "x.csv:2: short rows are read as if their last cells were empty" in flows("0,5,3\n2,0\n4,6\n")[1]


def test_a_series(flows):
    demands, warnings = flows(SERIES, "x.txt")
    assert demands == SIX and "x.txt:1: each line holds a matrix" in warnings and ",line=2" in warnings
    demands, warnings = flows(SERIES, "TM,line=2,unit=kbit/s")
    assert demands == {"ab": 0.007} and "each line" not in warnings
    assert flows("time,b_c,a->b\n1,4,5\n2,6,7\n", "x.csv,line=3") == ({"bc": 6, "ab": 7}, "")
    assert "x.csv:1: these headings are ignored" in flows("p,q,r,s,t,w,x,y,z\n0,5,3,2,0,1,4,6,0")[1]


def test_the_abilene_series(tmp_path):
    line = " ".join(f"{375_000 if pair in (13, 14) else 0} 1 1 1 1" for pair in range(144))
    (tmp_path / "X01.gz").write_bytes(gzip.compress(f"{line}\n".encode()))
    scenario = scenario_from_dict({"topology": {"source": "sndlib/abilene"}, "flows": str(tmp_path / "X01.gz")})
    (flow,) = scenario.flows
    assert (flow.src, flow.dst, flow.demand) == ("ATLAng", "CHINng", pytest.approx(1))  # 375,000 × 800 bits in 300 s


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (SERIES, "x.txt,line=3", "x.txt: line 3 holds no matrix; the rows are lines 1 to 2"),
        (SERIES + "1 0 5 3 2 0 1 4 6 0", "x.txt,line=3", "x.txt:3: it has 10 cells, but line 1 has 9"),
        ("0 5 3\n2 1\n4 6 0", "x.txt", "x.txt:2: it has 2 numbers"),
        ("0,5\n2,0", "x.csv", "x.csv:1: found no header, and 2 rows of 2 numbers; a matrix of 3 nodes needs"),
        ("0,5,3\n2,0,1\n4,6,0", "x.csv,line=1", "x.csv: line= has no meaning"),
        ("src,dst\na,b", "x.csv,line=2", "x.csv: line= has no meaning"),
        ("0,0,0\n0,0,0\n0,0,0", "x.csv", "x.csv:1: there are no flows"),
    ],
)
def test_numbers_that_fit_no_shape(flows, text, name, message):
    with pytest.raises(InputError) as error:
        flows(text, name)
    assert str(error.value).startswith(message)
