"""Time the loading of scenarios, and the refusal of files that are just past a limit.

By default, load 10,000 flows from YAML and from JSON. PyYAML's C loader, which only parses, is the baseline.

With `--limits`, load a file that is at the limit on links or flows, and one that has a single item more, each in a
process of its own. The refusal should take no more CPU time and peak memory than the load.

Exits with 1 if either comparison fails.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import yaml

from fairmeter.topos import load_scenario
from fairmeter.topos._limits import MAX_FLOWS, MAX_LINKS

SWITCHES = 100
FLOWS = 10_000
REPEATS = 5


class Format(NamedTuple):
    """The text of a file. `item` is repeated with the numbers of two neighbouring switches for `{a}` and `{b}`."""

    limit: int
    start: str
    item: str
    end: str = ""
    separator: str = ""

    def write(self, path, count):
        with path.open("w") as file:
            file.write(self.start)
            for index in range(count):
                if index:
                    file.write(self.separator)
                switch = index % (SWITCHES - 1)
                file.write(self.item.format(a=switch, b=switch + 1))
            file.write(self.end)


def for_each_switch(template):
    return "".join(template.format(number) for number in range(SWITCHES))


FORMATS = {
    "flows.yaml": Format(MAX_FLOWS, "topology: {source: line.csv}\nflows:\n", "- {{src: {a}, dst: {b}}}\n"),
    "flows.json": Format(
        MAX_FLOWS, '{"topology": {"source": "line.csv"}, "flows": [', '{{"src": {a}, "dst": {b}}}', "]}", separator=","
    ),
    "links.csv": Format(MAX_LINKS, "from,to,capacity\n", "{a},{b},10\n"),
    "links.gml": Format(
        MAX_LINKS, "graph [\n" + for_each_switch("node [ id {} ]\n"), "edge [ source {a} target {b} ]\n", "]"
    ),
    "links.graphml": Format(
        MAX_LINKS,
        "<graphml><graph>\n" + for_each_switch('<node id="{}"/>\n'),
        '<edge source="{a}" target="{b}"/>\n',
        "</graph></graphml>",
    ),
}


def ring_scenario():
    rng = random.Random(0)
    names = [f"s{number}" for number in range(SWITCHES)]
    links = [{"from": src, "to": dst, "capacity": 100} for src, dst in zip(names, names[1:] + names[:1], strict=True)]
    flows = []
    for number in range(FLOWS):
        src, dst = rng.sample(names, 2)
        flows.append({"name": f"f{number}", "src": src, "dst": dst, "demand": f"{number % 50 + 1}M"})
    return {"topology": {"links": links}, "flows": flows}


def compare_with_pyyaml(folder):
    """Print the best CPU time of each loader. Return whether none is slower than PyYAML."""
    yaml_path = folder / "x.yaml"
    json_path = folder / "x.json"
    yaml_path.write_text(yaml.dump(ring_scenario(), Dumper=yaml.CSafeDumper))
    json_path.write_text(json.dumps(ring_scenario()))
    loaders = {
        "PyYAML's C loader": lambda: yaml.load(yaml_path.read_text(), yaml.CSafeLoader),
        "load_scenario, YAML": lambda: load_scenario(yaml_path),
        "load_scenario, JSON": lambda: load_scenario(json_path),
    }
    best = dict.fromkeys(loaders, float("inf"))
    for _ in range(REPEATS):
        for name, load in loaders.items():
            start = time.process_time()
            load()
            best[name] = min(best[name], time.process_time() - start)
    baseline = best["PyYAML's C loader"]
    for name, seconds in best.items():
        print(f"{name:<22}{seconds:6.2f} s {seconds / baseline:5.2f} times")
    return max(best.values()) <= baseline


class LoadCost(NamedTuple):
    seconds: float
    megabytes: float
    stderr: str

    def __str__(self):
        return f"{self.seconds:5.1f} s {self.megabytes:5.0f} MB"


def load_in_subprocess(path):
    code = "import sys; from fairmeter.topos import load_scenario; load_scenario(sys.argv[1])"
    with subprocess.Popen([sys.executable, "-c", code, path], stderr=subprocess.PIPE, text=True) as process:
        stderr = process.stderr.read()
        _, _, usage = os.wait4(process.pid, 0)
    return LoadCost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, stderr)


def compare_at_limits(folder):
    """Print what each format costs at its limit and past it. Return whether every refusal is the cheaper."""
    FORMATS["links.csv"].write(folder / "line.csv", SWITCHES - 1)
    all_cheaper = True
    for name, file_format in FORMATS.items():
        path = folder / name
        file_format.write(path, file_format.limit)
        loaded = load_in_subprocess(path)
        file_format.write(path, file_format.limit + 1)
        refused = load_in_subprocess(path)
        if loaded.stderr or "limit of" not in refused.stderr:
            sys.exit(f"{name} must load at the limit, and be refused past it:\n{loaded.stderr}{refused.stderr}")
        print(f"{name:<16}loaded {loaded}    refused {refused}", flush=True)
        if refused.seconds > loaded.seconds or refused.megabytes > loaded.megabytes:
            all_cheaper = False
    return all_cheaper


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--limits", action="store_true", help="compare files at a limit with files past it")
    compare = compare_at_limits if parser.parse_args().limits else compare_with_pyyaml
    with tempfile.TemporaryDirectory() as folder:
        return 0 if compare(Path(folder)) else 1


if __name__ == "__main__":
    sys.exit(main())
