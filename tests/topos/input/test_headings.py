"""One reading of headings and units, for tables and graph files."""

import json

import pytest

from fairmeter import InputError, Link


def in_every_format(heading, value):
    edge = {"source": "a", "target": "b", heading: value}
    return {
        "x.csv": f'from,to,"{heading}"\na,b,{value}\n',
        "x.dot": f'graph {{ a -- b ["{heading}"="{value}"] }}',
        "x.json": json.dumps({"nodes": [{"id": "a"}, {"id": "b"}], "links": [edge]}),
        "x.graphml": f"""<graphml><key id="k" attr.name="{heading}"/><graph><node id="a"/><node id="b"/>
            <edge source="a" target="b"><data key="k">{value}</data></edge></graph></graphml>""",
    }


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("Link Bandwidth (Gbps)", "40"),
        ("Capacity\n(Gbit/s)", "40"),
        ("CAPACITY [GBIT/S]", "40"),
        ("linkCapacityGbps", "40"),
        ("capacitygbps", "40"),
        ("bw_kbit_s", "4e7"),
        ("Speed in gigabits per second, each way", "40."),
        ("capacity（Tb/s）", "0.04"),
        ("Capacity (kbps)", "40 Gigabit/s"),
        ("capacity", "40 GBITS/SEC"),
    ],
)
def test_a_heading_means_the_same_in_every_format(links, heading, value):
    for name, text in in_every_format(heading, value).items():
        scenario = links(text, name)
        assert scenario.network.links == (Link("a", "b", 40_000),) and not scenario.warnings, name


@pytest.mark.parametrize("unit", ["MB/S", "MB/s", "mB/s", "MBps", "MBYTE/S", "GiB/s", "megabytes per second", "kB"])
def test_bytes_are_never_bits(links, unit):
    for name, text in in_every_format("capacity", f"10 {unit}").items():
        with pytest.raises(InputError, match="reads as bytes"):
            links(text, name)
    with pytest.raises(InputError, match="reads as bytes"):
        links(f"from,to,Capacity ({unit})\na,b,10")


@pytest.mark.parametrize(
    "heading", ["capacity (MB/s)", "capacity (x1000 Mbps)", "capacity (Mbit/day)", "bw_pps", "capcity"]
)
def test_a_heading_in_doubt_gives_no_number(links, heading):
    for name, text in in_every_format(heading, "4").items():
        if name == "x.csv":
            with pytest.raises(InputError, match=r"x\.csv:\d: "):
                links(text, name)
        else:
            scenario = links(text, name)
            assert scenario.network.links[0].capacity == 10 and f"ignored: {heading} 4" in scenario.warnings[0]


@pytest.mark.parametrize(
    "ends",
    ["Source Switch,Destination Switch", "Node A,Node B", "src_node,dst_node", "FromNodeId,ToNodeId", "A End,Z End"],
)
def test_ends_with_more_words(links, ends):
    scenario = links(f"{ends},capacity,One-way latency (microseconds)\na,b,4,250")
    assert scenario.network.links == (Link("a", "b", 4, 250e-6),) and not scenario.warnings


def test_the_surest_heading_counts_and_a_loose_one_is_named(links):
    scenario = links("Source Port,Source,Target,drop rate,Available bandwidth (Gbps)\n1,a,b,0.1,4")
    assert scenario.network.links == (Link("a", "b", 4000),)
    assert "'Available bandwidth (Gbps)' is read as capacity" in scenario.warnings[0]
    assert "ignored: Source Port, drop rate;" in scenario.warnings[1]


def test_units_of_a_whole_graph(links):
    text = 'graph [ capacity_unit "Gbps" delay_unit "ms" node [ id 0 ] node [ id 1 ]'
    text += " edge [ source 0 target 1 bw 2 delay 5 ] ]"
    assert links(text, "x.gml").network.links == (Link("0", "1", 2000, 0.005),)


def test_a_bare_delay_in_a_graph_file(links):
    text = "graph {\na -- b [bw=1, delay=5] }"
    assert links(text, "x.dot").warnings[0].startswith("x.dot: link a - b: bare delays are read as seconds")
    chosen = links(text, "x.dot,delay_unit=ms,unit=Gbps")
    assert chosen.network.links == (Link("a", "b", 1000, 0.005),) and not chosen.warnings


def test_a_chosen_unit_that_overrules_the_file_is_named(links):
    scenario = links("from,to,capacity (GB/s)\na,b,2", "x.csv,unit=Gbit/s")
    assert scenario.network.links[0].capacity == 2000 and "the file says GB/s" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ("sheet=a", "sheet= has no meaning for this file"),
        ("unti=G", "did you mean unit?"),
        ("unit=MB/s", "unit: expected a unit such as"),
        ("unit=G,unit=k", "unit is given twice"),
        ("delay_unit=G", "expected a unit of time"),
        ("directed=perhaps", "expected true or false"),
        ("line=0", "expected a whole number"),
    ],
)
def test_bad_choices(links, choices, message):
    with pytest.raises(InputError, match=rf"x\.csv: .*{message}"):
        links("from,to\na,b", f"x.csv,{choices}")
