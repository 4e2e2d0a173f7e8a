import random
from contextlib import suppress
from pathlib import Path

import pytest

from fairmeter import Flow, InputError, Link
from fairmeter.topos import load_scenario

LINKS = "from,to,capacity,delay\nZürich,NO,2.5,2ms\nNO,007,1500,0\n"
CLEAN = (Link("Zürich", "NO", 2.5, 0.002), Link("NO", "007", 1500))
MATRIX = ",a,b,c\na,0,1.5,\nb,2,0,3\nc,-,0,0\n"
FLOWS = "name,src,dst,demand,weight,path,protocol\nx,a,c,1.5,2,a > b > c,TCP\n,c,b,,,,\n"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def topology(data, name="x.csv"):
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    return load_scenario(name)


def traffic(data, name="x.csv"):
    Path("in").mkdir(exist_ok=True)
    Path("in", name).write_bytes(data.encode() if isinstance(data, str) else data)
    links = "[{from: a, to: b}, {from: b, to: c}]"
    Path("in/s.yaml").write_text(f"topology: {{capacity: 9, links: {links}}}\nflows: {name}")
    return load_scenario("in/s.yaml")


@pytest.mark.parametrize(
    "data",
    [
        *(LINKS.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("\ufeff" + LINKS).encode("utf-16-be"),
        LINKS.replace("ü", "u\u0308"),
        *(LINKS.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,\n", ",\n", "\r\r\n")),
        *(LINKS.replace(",", delimiter) for delimiter in (";", "\t", "|", " ", " , ")),
        LINKS.replace(",", ";").replace(".", ","),
        LINKS.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
        LINKS.replace("1500", '"1,500"'),
        LINKS.replace("1500", "1\u202f500"),
        LINKS.replace("2.5", '"2,5"'),
        "Links from A to B, 2024\n\n" + LINKS,
        '"An open quote\n' + LINKS,
        "sep=,\n# a comment\n" + LINKS + "# a,b,3\n",
        "# " + LINKS,
        LINKS.replace("\nNO", "\nfrom,to,capacity,delay\nNO"),
        "Target,SOURCE,Bandwidth (Gbit/s),latency_ms\nNO,Zürich,0.0025,2\n007,NO,1500 Mbps,n/a\n",
        ",from,to,capacity,delay\n0,Zürich,NO,2.5e6 bit/s,2ms\n1,NO,007,1.5G\n",
    ],
)
def test_an_edge_list_as_people_save_it(data):
    scenario = topology(data)
    assert scenario.network.links == CLEAN and not scenario.warnings


@pytest.mark.parametrize(
    ("data", "warning"),
    [
        (LINKS.encode("cp1252"), "x.csv:2: this is not UTF-8, so it is read as Windows-1252; if 'Zürich' is wrong"),
        (LINKS.replace("delay", "delay,cost"), "x.csv:1: these columns are ignored: cost"),
        ("Links in Gbit/s\n" + LINKS, "x.csv:1: Gbit/s in a title is not applied"),
    ],
)
def test_what_is_assumed_is_said(data, warning):
    scenario = topology(data)
    assert scenario.network.links == CLEAN
    assert len(scenario.warnings) == 1 and scenario.warnings[0].startswith(warning)


def test_rows_without_a_header():
    scenario = topology("a,b,5\nb,c,1G\n")
    assert scenario.network.links == (Link("a", "b", 5), Link("b", "c", 1000))
    assert "read as from, to, capacity" in scenario.warnings[0]
    assert traffic("a,b,5\nb,c,1\n").flows == (Flow("a→b", "a", "b", 5), Flow("b→c", "b", "c", 1))


def test_switches_named_like_headings():
    assert len(topology("a,u,1\nu,v,5\nv,b,2").network.links) == 3
    Path("m.csv").write_text(",u,v\nu,0,3\nv,0,0")
    assert topology("topology: {source: x.csv}\nflows: m.csv", "s.yaml").flows == (Flow("u→v", "u", "v", 3),)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("from;to;capacity\na;b;1,500", ":2: capacity: 1,500 is ambiguous; write 1500 or 1.5000"),
        ("from;to;capacity\n\na;b;1.500", ":3: capacity: 1.500 is ambiguous"),
        ("from,to,capacity\na,b,2,5", ":2: it has 4 cells, but line 1 has 3"),
        ("from,to,capacity (MB/s)\na,b,2", ":2: capacity: the unit 'MB/s' reads as bytes"),
        ("from,to,delay\na,b,5", ":2: delay: a bare time is seconds"),
        ("from,to,capcity\na,b,2", ":1: unknown column 'capcity'; did you mean capacity?"),
        ("from,to,bw,capacity\na,b,2,3", ":1: the columns 'bw' and 'capacity' both give capacity"),
        ("from,to,capacity\na,b,2\nTotal,,2", ":3: it names no destination"),
        ("from,to\na,a", ":2: to: a link must join two switches"),
        ('from,to\n"a,b\nc,d', ":2: a quote is out of place"),
        ("src,dst,demand\na,b,1", ":1: this lists flows"),
        ('from,to\n"a\nb",c', ":2: from: must not hold a line break"),
        ("from,to\n", ":1: there are no links"),
        ("von,nach\na,b", ":1: found no header"),
        ("", ":1: found no header"),
        (b"from,to\n\x81,b", ": this is neither UTF-8 nor Windows-1252"),
        (LINKS.encode("utf-16-le"), ":1: this is not text"),
        (b"PK\x03\x04", ": this is a workbook"),
    ],
)
def test_a_bad_edge_list_is_named_with_its_line(data, message):
    with pytest.raises(InputError) as error:
        topology(data)
    assert str(error.value).startswith(f"x.csv{message}")


def test_a_flow_list_beside_its_scenario():
    assert traffic(FLOWS).flows == (Flow("x", "a", "c", 1.5, 2, ("a", "b", "c"), "tcp"), Flow("c→b", "c", "b"))


@pytest.mark.parametrize(
    "data",
    [
        MATRIX,
        "Traffic in March\n\n" + MATRIX.replace(",", ";").replace(".", ","),
        "from\\to" + MATRIX,
        MATRIX[1:],
        MATRIX.upper(),
        "".join(f",{line}\n" for line in MATRIX.splitlines()),
        "from/to (kbit/s),c,b,a\na,,1500\nb,3000,,2M\n",
    ],
)
def test_a_matrix_leads_from_rows_to_columns(data):
    demands = {(flow.src, flow.dst): flow.demand for flow in traffic(data).flows}
    assert demands == {("a", "b"): 1.5, ("b", "a"): 2, ("b", "c"): 3}


def test_the_diagonal_is_left_out_with_a_warning():
    scenario = traffic(",a,b\na,4,1\nb,0,4")
    assert len(scenario.flows) == len(scenario.warnings) == 1 and "diagonal" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("src,dst\na,b\n\na,d", ":4: dst: no host or switch is called d"),
        ("src,dst,demand\na,b,-1", ":2: demand: must not be negative"),
        (",a,b,d\na,0,1,1", ":1: no host or switch is called d"),
        (",a,b\na,0,1\na,0,2", ":3: a has a second row"),
        (",a,b\na,0,lots", ":2: column b: expected a rate"),
        (",a,b\na,0,1,5", ":2: it has 4 cells"),
        ("a,b\n0,1\n1,0", ":1: a matrix needs an empty corner"),
        ("0,1,2\n1,0,2", ":1: found no header, and 2 rows of 3 numbers"),
    ],
)
def test_bad_traffic_is_named_with_its_line(data, message):
    with pytest.raises(InputError) as error:
        traffic(data)
    assert str(error.value).startswith(f"in/x.csv{message}")


def test_decimal_commas_in_yaml():
    links = "topology:\n  links:\n  - from: a\n    to: b\n    capacity: 2,5\n"
    assert topology(links, "s.yaml").network.links == (Link("a", "b", 2.5),)
    with pytest.raises(InputError, match=r"s.yaml:6: .* write decimals as 2\.5"):
        topology(links + "  - {from: b, to: c, capacity: 2,5}", "s.yaml")


def test_damaged_files_load_or_are_refused():
    rng = random.Random(0)
    pieces = [*(bytes([byte]) for byte in b',;\t\n\r" #.-e019ab\0\xff\xe9'), b"", b"1.000", b"1e999", b"\xff\xfe"]
    loaded = 0
    for load, text in [(topology, LINKS), (traffic, MATRIX), (traffic, FLOWS)] * 150:
        data = bytearray(text.encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randrange(4)] = rng.choice(pieces)
        with suppress(InputError):
            loaded += bool(load(bytes(data)).flows)
    assert 0 < loaded < 450


def test_flows_from_a_file_of_sndlib_demands():
    native = "NODES (\n a ( 0 0 )\n c ( 1 1 )\n)\nLINKS (\n)\nDEMANDS (\n d1 ( c a ) 1 2.5 UNLIMITED\n)\n"
    assert traffic(native, "x.txt").flows == (Flow("c→a", "c", "a", 2.5),)
    with pytest.raises(InputError, match=r"x\.txt: no host or switch is called z"):
        traffic(native.replace(" c ", " z "), "x.txt")
    assert len(traffic(MATRIX.replace(",", "\t").encode("utf-16"), "x.txt").flows) == 3


def test_flows_from_repetita_demands_of_any_name():
    Path("net.graph").write_text("NODES 2\np 0 0\nq 1 1\nEDGES 2\ne0 0 1 1 9000 0\ne1 1 0 1 9000 0\n")
    Path("night.demands").write_text("DEMANDS 1\nlabel src dest bw\nd0 1 0 2500\n")
    scenario = topology("topology: {source: net.graph}\nflows: night.demands", "s.yaml")
    assert scenario.flows == (Flow("q→p", "q", "p", 2.5),)
