"""Times the loading of a scenario with 10,000 flows, and the refusal of files that are just past a limit.

Loading is set against PyYAML's C loader, which only parses, and must be no slower.

Each refusal is a whole `fairmeter allocate` in a process of its own. With `--against PYTHON`, the Python of another
version of fairmeter, its CPU time must be at most a quarter of what that takes: for the same file if that is in
COMPARED, or else for the YAML file of flows. Its peak memory must be at most 200 MB.

Exits with 1 if a target is missed.
"""

import argparse
import json
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import yaml

from fairmeter.topos import load_scenario

SWITCHES, FLOWS, TURNS = 100, 10_000, 5
TOO_MANY_FLOWS, TOO_MANY_LINKS, MOST_MEGABYTES = 1_000_001, 500_001, 200
NODES = range(1001)


def scenario():
    chance = random.Random(0)
    names = [f"s{number}" for number in range(SWITCHES)]
    links = [{"from": a, "to": b, "capacity": 100} for a, b in zip(names, names[1:] + names[:1], strict=True)]
    ends = (chance.sample(names, 2) for _ in range(FLOWS))
    flows = [{"name": f"f{n}", "src": a, "dst": b, "demand": f"{n % 50 + 1}M"} for n, (a, b) in enumerate(ends)]
    return {"topology": {"links": links}, "flows": flows}


def loads_in_time():
    with tempfile.TemporaryDirectory() as folder:
        as_yaml, as_json = Path(folder, "x.yaml"), Path(folder, "x.json")
        as_yaml.write_text(yaml.dump(scenario(), Dumper=yaml.CSafeDumper))
        as_json.write_text(json.dumps(scenario()))
        tasks = {
            "PyYAML's C loader": lambda: yaml.load(as_yaml.read_text(), yaml.CSafeLoader),
            "load_scenario, YAML": lambda: load_scenario(as_yaml),
            "load_scenario, JSON": lambda: load_scenario(as_json),
        }
        best = dict.fromkeys(tasks, float("inf"))
        for _ in range(TURNS):
            for name, task in tasks.items():
                start = time.process_time()
                task()
                best[name] = min(best[name], time.process_time() - start)
    baseline = best["PyYAML's C loader"]
    for name, seconds in best.items():
        print(f"{name:<22}{seconds:6.2f} s {seconds / baseline:5.2f} times")
    return max(best.values()) <= baseline


def rows(form, count):
    return "".join(form.format(n=n, a=n % 1000, b=n % 1000 + 1) for n in range(count))


def flows(form):
    return rows(form, TOO_MANY_FLOWS)


def links(form):
    return rows(form, TOO_MANY_LINKS)


def matrix(delimiter, end):
    return "".join(delimiter.join("0" if a == b else "2.5" for b in NODES) + end for a in NODES)


def labelled_matrix():
    header = "".join(f",s{n}" for n in NODES)
    return header + "".join(f"\ns{n},{row}" for n, row in enumerate(matrix(",", "\n").split()))


LINE = "topology: {source: line.csv}\n"
TRAFFIC = {
    "flows.csv": lambda: "src,dst,demand\n" + flows("s{a},s{b},2.5\n"),
    "matrix.csv": labelled_matrix,
    "bare.txt": lambda: matrix(" ", "\n"),
    "series.txt": lambda: matrix(" ", " ") + "\n",
    "flows.demands": lambda: "DEMANDS\n" + flows("d{n} {a} {b} 5\n"),
}
OTHERS = {
    "flows.yaml": lambda: LINE + "flows:\n" + flows("  - {{src: s{a}, dst: s{b}}}\n"),
    "block.yaml": lambda: LINE + "flows:\n" + flows("- name: s{a}→{n}\n  src: s{a}\n  dst: s{b}\n"),
    "links.yaml": lambda: "topology:\n  links: [\n" + links("    {{from: s{a}, to: s{b}}},\n") + "  ]\n",
    "flows.json": lambda: '{"topology": {}, "flows": [' + flows('{{"src": "s{a}", "dst": "s{b}"}}, ')[:-2] + "]}",
    "links.json": lambda: '{"nodes": [], "links": [' + links('{{"source": {a}, "target": {b}}}, ')[:-2] + "]}",
    "demands.json": lambda: json.dumps(
        {"nodes": [], "graph": {"demands": {a: dict.fromkeys(NODES, 2.5) for a in NODES}}}
    ),
    "utf-16.csv": lambda: "from,to,capacity,note\r\n" + links("s{a},s{b},10,{n:040}\r\n"),
    "links.csv": lambda: "from,to,capacity\r\n" + links("s{a},s{b},10\r\n"),
    "links.dot": lambda: "graph {\n" + links('s{a} -- s{b} [capacity="1Gbps"];\n') + "}",
    "links.gml": lambda: "graph [\n" + links("  edge [\n    source {a}\n    target {b}\n  ]\n") + "]",
    "links.graphml": lambda: "<graphml><graph>" + links('<edge source="{a}" target="{b}"/>\n') + "</graph></graphml>",
    "demands.xml": lambda: (
        "<network><demands>" + flows("<demand><source>{a}</source></demand>\n") + "</demands></network>"
    ),
    "demands.txt": lambda: "NODES (\n)\nDEMANDS (\n" + flows("  D{n} ( s{a} s{b} ) 1 2.5 UNLIMITED\n") + ")\n",
    "links.graph": lambda: "NODES\nEDGES\n" + links("e{n} {a} {b} 1 1000 500\n"),
    "as-rel.txt": lambda: links("1{a}|{n}|-1\n"),
    "latencies.intra": lambda: links("s{a} s{b} 5\n"),
    "map.cch": lambda: rows("{n} @T (22) -> " + "<{a}> " * 22 + "=name r0\n", 50_000),
}
COMPARED = ("flows.yaml", "flows.csv", "links.dot")
WORKBOOKS = {"rows.xlsx": TOO_MANY_LINKS, "huge.xlsx": 10 * TOO_MANY_FLOWS}  # the second unpacks to 400 MB


def write_oversized(folder):
    (folder / "line.csv").write_text("from,to,capacity\n" + rows("s{a},s{b},10\n", 1000))
    (folder / "line.graph").write_text("NODES\n" + rows("s{n} 0 0\n", 1001) + "EDGES\ne 0 1 1 1000 500\n")
    for name, text in (TRAFFIC | OTHERS).items():
        (folder / name).write_text(text(), "utf-16" if "utf-16" in name else "utf-8")
    for name in TRAFFIC:
        source = "line.graph" if name.endswith(".demands") else "line.csv"
        (folder / f"{name}.yaml").write_text(f"topology: {{source: {source}}}\nflows: {name}")
    for name, count in WORKBOOKS.items():
        write_workbook(folder / name, count)


def write_workbook(path, count):
    import openpyxl

    openpyxl.Workbook().save(empty := path.with_name("empty.xlsx"))
    with zipfile.ZipFile(empty) as parts, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name in parts.namelist():
            with book.open(name, "w") as part:
                text = parts.read(name).replace(b"<sheetData />", b"<sheetData></sheetData>")
                head, cells, tail = text.partition(b"<sheetData>")
                part.write(head + cells)
                for _ in range(count // 1000 + 1 if cells else 0):
                    part.write(b"<row><c><v>1</v></c><c><v>2</v></c></row>" * 1000)
                part.write(tail)


def refusal(python, path):
    """CPU seconds and peak megabytes, or None if the file is not refused for a limit."""
    command = [python, "-m", "fairmeter.cli", "allocate", path.name]
    with subprocess.Popen(command, cwd=path.parent, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        message = process.stderr.read()
        _, _, usage = os.wait4(process.pid, 0)
    return (usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6) if b"limit of" in message else None


def refuses_in_time(against):
    met = True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child's peak memory starts from its parent's, so the files are made in another process.
        writer = multiprocessing.Process(target=write_oversized, args=(folder,))
        writer.start()
        writer.join()
        slow_case = refusal(against, folder / "flows.yaml") if against else None
        for file in (*OTHERS, *TRAFFIC, *WORKBOOKS):
            path = folder / (f"{file}.yaml" if file in TRAFFIC else file)
            ours = refusal(sys.executable, path)
            if ours is None:
                print(f"{file:<22}is not refused for a limit")
                met = False
                continue
            line = f"{file:<22}{ours[0]:6.2f} s {ours[1]:5.0f} MB"
            met = met and ours[1] <= MOST_MEGABYTES
            if slow_case:
                theirs = refusal(against, path) if file in COMPARED else None
                ratio = ours[0] / (theirs or slow_case)[0]
                met = met and ratio <= 0.25
                line += f" {ratio:5.2f} times " + (f"{theirs[0]:.1f} s, {theirs[1]:.0f} MB" if theirs else "the YAML")
            print(line, flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--against", metavar="PYTHON", help="the Python of a version to set the refusals against")
    against = parser.parse_args().against
    refused = refuses_in_time(against and os.path.abspath(against))  # first, while this process is small
    return int(not (loads_in_time() and refused))


if __name__ == "__main__":
    sys.exit(main())
