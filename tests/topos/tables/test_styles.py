"""A random network, written in a random style, is read back as it was."""

import csv
import gzip
import io
import json
import random
from decimal import Decimal
from itertools import combinations, permutations
from xml.sax.saxutils import escape, quoteattr

import openpyxl
import pytest

from fairmeter import Link

NAMES = ["Zürich", "New York", "NO", "007", "s", "G", "東京", "O'Hare", "a,b", "x;y", "R&D", "source", "Total", "1e3"]
RATES = {
    -3: ["kbit/s", "Kbps", "kilobits per second"],
    0: ["Mbit/s", "MBPS", "Mb/s", "megabit/s"],
    3: ["Gbit/s", "gbps", "Gigabits/sec", "GBIT/S"],
}
ENDS = [("from", "to"), ("Source Switch", "Destination Switch"), ("src_node", "dst_node"), ("Node 1", "Node 2")]
AROUND = ["{} ({})", "{} [{}]", "{} in {}", "{}\n({})", "{}_{}"]
SEEDS = range(60)


class Style:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.names = rng.sample(NAMES, rng.randint(3, 6))
        self.power = rng.choice(list(RATES))
        self.unit = rng.choice(RATES[self.power])
        self.is_workbook = rng.random() < 0.2
        self.delimiter = rng.choice(",;\t|")
        self.mark = rng.choice(".,")

    def rate(self):
        return Decimal(self.rng.randint(1, 99_999)) / 100

    def number(self, rate):
        scaled = rate.scaleb(-self.power)
        if self.is_workbook:
            return float(scaled)
        grouped = f"{scaled:,.5f}".replace(",", "_").replace(".", self.mark)
        return grouped.replace("_", self.rng.choice(["", "\xa0", "." if self.mark == "," else ","]))

    def heading(self, words):
        case = self.rng.choice([str.lower, str.upper, str.title])
        return self.rng.choice(AROUND).format(case(self.rng.choice(words)), self.unit)

    def file(self, rows):
        rng = self.rng
        rows = [*rng.choice([[], [["Backbone, spring"], []]]), *rows]
        rows.insert(rng.randint(0, len(rows)), [])
        if self.is_workbook:
            book = openpyxl.Workbook()
            margin = [None] * rng.randint(0, 2)
            for row in rows:
                book.active.append(margin + row)
            book.save(file := io.BytesIO())
            return file.getvalue(), "x.xlsx"
        quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        csv.writer(text := io.StringIO(), delimiter=self.delimiter, quoting=quoting).writerows(rows)
        return self.saved(text.getvalue(), rng.choice(["x.csv", "x.txt", "x.TSV"]))

    def saved(self, text, name):
        text = text.replace("\r\n", "\n").replace("\n", self.rng.choice(["\n", "\r\n", "\r"]))
        data = text.encode(self.rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        return (gzip.compress(data), f"{name}.gz") if self.rng.random() < 0.1 else (data, name)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_of_links(links, seed):
    style = Style(seed)
    wanted = [(a, b, style.rate()) for a, b in combinations(style.names, 2)]
    header = [*style.rng.choice(ENDS), style.heading(["capacity", "link bandwidth", "speed"])]
    order = style.rng.sample(range(3), 3)
    rows = [[row[at] for at in order] for row in (header, *((a, b, style.number(rate)) for a, b, rate in wanted))]
    scenario = links(*style.file(rows))
    assert scenario.network.links == tuple(Link(a, b, float(rate)) for a, b, rate in wanted)
    assert not scenario.warnings


@pytest.mark.parametrize("seed", SEEDS)
def test_traffic(flows, seed):
    style = Style(seed)
    names, shape = style.names, style.rng.choice(["list", "matrix", "transposed", "bare", "series"])
    wanted = {pair: style.rate() for pair in permutations(names, 2)}
    square = [[style.number(wanted.get((a, b), Decimal(0))) for b in names] for a in names]
    choices = f",unit={style.unit}" if shape in ("bare", "series") else ""
    if shape == "list":
        rows = [[*style.rng.choice(ENDS), style.heading(["demand", "traffic demand", "rate"])]]
        rows += [[a, b, style.number(rate)] for (a, b), rate in wanted.items()]
    elif shape in ("matrix", "transposed"):
        corner = style.heading(["from \\ to", "src/dst"] if shape == "matrix" else ["to \\ from", "dst/src"])
        square = square if shape == "matrix" else zip(*square, strict=True)
        rows = [[corner, *names], *([name, *row] for name, row in zip(names, square, strict=True))]
    else:
        rows = square if shape == "bare" else [[cell for row in square for cell in row]]
    data, name = style.file(rows)
    demands, warnings = flows(data, name + choices, names)
    assert demands == {a + b: float(rate) for (a, b), rate in wanted.items()}
    assert len(warnings.splitlines()) == bool(choices)  # the order of the nodes


@pytest.mark.parametrize("seed", SEEDS)
def test_a_graph_file(links, seed):
    style = Style(seed)
    wanted = [(a, b, style.rate()) for a, b in combinations(style.names, 2)]
    key, unit = style.rng.choice([("capacity", f" {style.unit}"), (style.heading(["bw", "link capacity"]), "")])
    key = key.replace("\n", " ")
    edges = [(a, b, f"{rate.scaleb(-style.power):f}{unit}") for a, b, rate in wanted]
    nodes = "".join(f"<node id={quoteattr(name)}/>\n" for name in style.names)
    xml = "".join(
        f'<edge source={quoteattr(a)} target={quoteattr(b)}><data key="k">{escape(rate)}</data></edge>\n'
        for a, b, rate in edges
    )
    listed = [{"source": a, "target": b, key: rate} for a, b, rate in edges]
    texts = {
        "x.dot": "graph {\n" + "".join(f'"{a}" -- "{b}" ["{key}"="{rate}"]\n' for a, b, rate in edges) + "}",
        "x.graphml": f'<graphml><key id="k" attr.name="{key}"/><graph>{nodes}{xml}</graph></graphml>',
        "x.json": "// made up\n" + json.dumps({"nodes": [{"id": n} for n in style.names], "links": listed})[:-1] + ",}",
    }
    for name, text in texts.items():
        scenario = links(*style.saved(style.rng.choice(["{}", "```\n{}\n```\n"]).format(text), name))
        assert scenario.network.links == tuple(Link(a, b, float(rate)) for a, b, rate in wanted)
        assert not scenario.warnings
