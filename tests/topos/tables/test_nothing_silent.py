"""Each heading, cell and row is understood, or named with its line."""

import pytest

from fairmeter import InputError, Link


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("x.txt", "from to capacity\na b 4000\n"),
        ("x.txt", "Links from A to B\nfrom  to\tcapacity (Gbps)\na b 4\n"),
        ("x.txt", "from to capacity\na b 4 Gbps\n"),
        ("x.csv", "from,to,capacity\n,,[Gbit/s]\na,b,4\n"),
        ("x.csv", "from,to,capacity,unit\na,b,4,Gbps\n"),
        ("x.csv", "```csv\nfrom,to,capacity\na,b,4G\n```\n"),
        ("x.txt", "| from | to | capacity |\n|---|:--|---:|\n| a | b | 4G |\n"),
        ("x.txt", "# Directed graph: made up\n# FromNodeId\tToNodeId\tbw\na\tb\t4G\n"),
    ],
)
def test_tables_with_one_meaning(links, name, text):
    scenario = links(text, name)
    assert scenario.network.links == (Link("a", "b", 4000),) and not scenario.warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("from,to,bw\nZurich,Bern,10\nbern,Geneva,20", "x.csv:3: names that differ only in letter case"),
        ("from,to,bw\na,b,1\nb,c,2\nTotal,,3", "x.csv:4: this row of totals is skipped"),
        ("a,b,5\nfrom,to,bw\nb,c,4", "x.csv:1: rows above line 2 are skipped: a, b, 5"),
        ("# delays in ms\nfrom,to,bw,delay\nb,c,4,0.5", "x.csv:1: ms in a title is not applied"),
        ("from,to,bw\na,b,1\nb,c,NaN", "x.csv:3: rates that are not known count as not given: capacity NaN"),
        ("from,to,bw,,delay\na,b,1,7,0", "x.csv:1: these columns are ignored: number 4"),
        ("from,to,capacity,\x1b[31mx\na,b,1,2", r"x.csv:1: these columns are ignored: \x1b[31mx"),
    ],
)
def test_warnings(links, text, warning):
    assert links(text).warnings[0].startswith(warning)


@pytest.mark.parametrize("text", ["a,b,1,000\nb,c,20,2", "a,b,12,050.5"])
def test_a_number_that_its_comma_cuts_in_two(links, text):
    with pytest.raises(InputError, match=r"x\.csv:2: .* is cut into two cells"):
        links(f"from,to,capacity,delay (ms)\n{text}")


@pytest.mark.parametrize("value", ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "#WERT!", "#NV", "Err:502"])
@pytest.mark.parametrize(
    "text", ["src,dst,demand\n{},b,1", "src,dst,demand\na,{},1", "src,dst,demand\na,b,{}", ",a,b\na,0,{}"]
)
def test_error_values_are_neither_names_nor_empty(flows, value, text):
    with pytest.raises(InputError, match=r"x\.csv:2: .* is a spreadsheet's error value"):
        flows(text.format(value))


def test_an_error_value_is_no_comment_in_yaml(links):
    with pytest.raises(InputError, match=r"x\.yaml:5: #N/A is a spreadsheet's error value"):
        links("topology: {source: ring}\nflows:\n- src: h1\n  dst: h2\n  demand: #N/A\n", "x.yaml")


def test_rows_that_look_like_comments_are_named(flows):
    demands, warnings = flows('name,src,dst,demand\n#1,a,b,5\n#2,b,c,3\n# a remark, and more\n"#3",a,c,1\n')
    assert demands == {"ac": 1}
    assert warnings.startswith("x.csv:2: rows that start with # are skipped as comments: #1 on line 2, #2 on line 3;")


def test_a_comment_that_describes_the_rows_is_no_header(flows):
    with pytest.raises(InputError, match=r"x\.csv:2: found no header, and 1 row of 6 numbers"):
        flows(
            "# Format: id, source host, destination host, bytes, time to start, share\n1, 0, 2, 1000, 0, 5", nodes="012"
        )


def test_a_commented_header_above_a_short_row(links):
    assert [link.capacity for link in links("# from to capacity\n1 2\n2 3 4\n").network.links] == [10, 4]


def test_a_row_for_each_direction(links):
    text = "from,to,capacity\na,b,10\nb,a,2\nb,c,5\nc,b,5\nc,d,1\n"
    joined = (Link("a", "b", 10, reverse_capacity=2), Link("b", "c", 5))
    assert links(text).network.links == (*joined, Link("c", "d", 1))
    assert links(text, "x.csv,directed=true").network.links == (*joined, Link("c", "d", 1, directed=True))
