import gzip
import json
import random
import re
import tracemalloc
from pathlib import Path

import pytest

from fairmeter import InputError
from fairmeter.topos import load_scenario, scenario_from_dict
from fairmeter.topos._limits import MAX_COUNTS

SAMPLES = [
    *sorted((Path(__file__).parents[1] / "graph_formats/graphs").iterdir()),
    Path(__file__).parents[3] / "examples/five-to-one.yaml",
]
DEEP = 200_000
LINK = "topology: {links: [{from: a, to: b}]}\n"


def expansion_bomb(first, again):
    return "\n".join([first, *(again.format(new=level + 1, old=level) for level in range(30))])


def names(prefix, count):
    return " ".join(f"{prefix}{number}" for number in range(count))


PAST_A_LIMIT = {
    "aliases.yaml": (expansion_bomb("a0: &a0 [x, x]", "a{new}: &a{new} [*a{old}, *a{old}, *a{old}]"), "aliases expand"),
    "merges.yaml": (
        expansion_bomb("a0: &a0 {x: 1}", "a{new}: &a{new} {{<<: [*a{old}, *a{old}, *a{old}]}}"),
        "aliases expand",
    ),
    "long-alias.yaml": (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 1000}]", "aliases expand"),
    "deep-aliases.yaml": (expansion_bomb("a0: &a0 x", "a{new}: &a{new} [[[*a{old}]]]"), "nested too deeply"),
    "deep.yaml": ("[" * DEEP, "nested too deeply|nesting depth"),  # libyaml may notice first
    "closed.yaml": ("[" * 65 + "]" * 65, "nested too deeply"),
    "deep-block.yaml": ("- " * DEEP, "nested too deeply"),
    "deep.json": ("[" * DEEP, "nested too deeply"),
    "closed.json": ("[" * 65 + "]" * 65, "nested too deeply"),
    "wide.json": ("[" + "[]," * 2_600_000, "more values than"),
    "digits.json": ("9" * 5000, "too many digits"),
    "deep.gml": ("graph [ " + "a [ " * DEEP, "nested too deeply"),
    "deep.dot": ("graph " + "{" * DEEP, "nested too deeply"),
    "deep.txt": ("META " + "(" * DEEP, "nested too deeply"),
    "deep.xml": ("<a>" * DEEP, "nested too deeply"),
    "nested.dot": ("graph " + "{" * 30 + "a" + "}" * 30, "nested too deeply"),
    "broken.dot": ("graph {" + "subgraph x {" * 8 + "=", "nested too deeply"),
    "long.dot": ("graph { a -- b /*" + "x" * 1_000_000 + "*/ }", "limit of 1,000,000 characters"),
    "words.dot": ("graph {" + "a -- b\n" * 7_501 + "}", "15,000 mentions"),
    "chain.dot": (f"graph {{ {'a--' * 5_000}b [{names('k', 20_000)}] }}", "15,000 mentions"),
    "product.dot": (f"graph {{ {{{names('a', 800)}}} -- {{{names('b', 800)}}} }}", "more links than"),
    "pairs.csv": ("from,to\n" + "".join(f"hub,a{n}\n" for n in range(1500)), "more than the limit of 1,000,000"),
    "entities.graphml": (
        expansion_bomb('<!DOCTYPE g [<!ENTITY e0 "x">', '<!ENTITY e{new} "&e{old};&e{old};">')
        + "]><graphml>&e30;</graphml>",
        "DOCTYPE",
    ),
    "outside.graphml": ('<!DOCTYPE g SYSTEM "absent.dtd"><graphml>&e;</graphml>', "undefined entity"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused_in_little_memory(tmp_path, name):
    text, message = PAST_A_LIMIT[name]
    (tmp_path / name).write_text(text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load_scenario(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 100 * 2**20
    finally:
        tracemalloc.stop()


def test_too_many_nodes(tmp_path):
    (tmp_path / "x.sndlib").write_text(f"NODES ( {names('a', 100_001)} )")
    with pytest.raises(InputError, match="more nodes than the limit of 100,000"):
        load_scenario(tmp_path / "x.sndlib")


def test_long_lists_are_refused_before_their_items_are_checked():
    with pytest.raises(InputError, match="flows: 1,000,001 flows are more than"):
        scenario_from_dict({"topology": {}, "flows": [None] * 1_000_001})
    with pytest.raises(InputError, match="links: 500,001 links are more than"):
        scenario_from_dict({"topology": {"links": [None] * 500_001}})


def test_paths_that_would_fill_the_memory_are_refused():
    line = [{"from": f"s{number}", "to": f"s{number + 1}"} for number in range(6000)]
    with pytest.raises(InputError, match="60,000,000 hops"):
        scenario_from_dict({"topology": {"links": line}, "flows": [{"src": "s0", "dst": "s6000"}] * 10_000})


@pytest.mark.parametrize("bad", [".nan", ".inf", "NaN", "-.inf", "1e999", "0", "1e-999"])
@pytest.mark.parametrize(
    "text", ["topology: {links: [{from: a, to: b, capacity: %s}]}", LINK + "flows: [{src: a, dst: b, weight: %s}]"]
)
def test_numbers_that_cannot_be_used(tmp_path, text, bad):
    (tmp_path / "x.yaml").write_text(text % bad)
    with pytest.raises(InputError, match=r"x.yaml:\d: .*\.(capacity|weight): "):
        load_scenario(tmp_path / "x.yaml")


def damaged(text, rng):
    pieces = re.findall(r"\w+|\s+|.", text)
    odd = ["nan", "1e999", "0", "-1", "9" * 5000, "null", "[]", "{}", '""', "\\ud800", "&#0;", "²", "\n", "*a", "&a "]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces) + 1)
        pieces[at : at + rng.choice([0, 1, 1, 1, 5])] = rng.choice([[], [rng.choice(odd)], rng.sample(pieces, 1)])
    return "".join(pieces)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_damaged_file_loads_or_is_refused_by_name(tmp_path, sample, rounds=60):
    for original in SAMPLES:
        (tmp_path / original.name).write_bytes(original.read_bytes())
    rng = random.Random(sample.name)
    path = tmp_path / sample.name
    for _ in range(rounds):
        path.write_text(damaged(sample.read_text("utf-8"), rng), "utf-8")
        try:
            scenario = load_scenario(path)
        except InputError as error:
            assert str(error).startswith(str(tmp_path))
        else:
            assert scenario_from_dict(json.loads(json.dumps(scenario.to_dict(), allow_nan=False))) == scenario


# The text before the links, the line of link number {n}, and the text after them.
LINK_LISTS = {
    "x.csv": ("from,to\n", "0,1\n", ""),
    "x.json": ('{"nodes": [{}, {}], "links": [\n', '{"source": 0, "target": 1},\n', "]}"),
    "x.gml": ("graph [ node [ id 0 ] node [ id 1 ]\n", "edge [ source 0 target 1 ]\n", "]"),
    "x.graphml": (
        '<graphml><graph><node id="0"/><node id="1"/>\n',
        '<edge source="0" target="1"/>\n',
        "</graph></graphml>",
    ),
    "x.sndlib": ("NODES ( 0 1 ) LINKS (\n", "L ( 0 1 ) 1 0 0 0\n", ")"),
    "x.graph": ("NODES\na 0 0\nb 0 0\nEDGES\n", "e 0 1 1 1000 500\n", ""),
    "x.as-rel": ("", "1|2{n}|0\n", ""),
    "x.intra": ("", "0 1 5\n", ""),
}


@pytest.mark.parametrize("name", LINK_LISTS)
def test_the_first_link_past_the_limit_is_refused(links, monkeypatch, name):
    limit = 20
    monkeypatch.setitem(MAX_COUNTS, "links", limit)
    start, link, end = LINK_LISTS[name]

    def with_links(count):
        return start + "".join(link.replace("{n}", str(n)) for n in range(count)) + end

    assert len(links(with_links(limit), name).network.links) == limit
    line = start.count("\n") + limit + 1
    with pytest.raises(InputError, match=rf"{name}:{line}: .*there are more links than the limit of {limit}"):
        links(with_links(limit + 1), name)


def test_empty_rows_are_not_counted(links):
    assert links("from,to\na,b\n" + ",,\n" * 500_001).flows


def test_a_file_that_unpacks_to_too_much(links):
    with pytest.raises(InputError, match="larger than the limit of 64 MiB"):
        links(gzip.compress(b" " * 2**20) * 65, "x.csv.gz")
    with pytest.raises(InputError, match="cannot unpack it"):
        links(gzip.compress(b"from,to\na,b\n")[:-9], "x.csv.gz")
