"""Times the loading of a scenario with 10,000 flows, against PyYAML's C loader, which only parses it.

Exits with 1 if loading either the YAML or the JSON takes longer than that.
"""

import json
import random
import sys
import tempfile
import time
from pathlib import Path

import yaml

from fairmeter.topos import load_scenario

SWITCHES, FLOWS, TURNS = 100, 10_000, 5


def scenario():
    chance = random.Random(0)
    names = [f"s{number}" for number in range(SWITCHES)]
    links = [{"from": a, "to": b, "capacity": 100} for a, b in zip(names, names[1:] + names[:1], strict=True)]
    ends = (chance.sample(names, 2) for _ in range(FLOWS))
    flows = [{"name": f"f{n}", "src": a, "dst": b, "demand": f"{n % 50 + 1}M"} for n, (a, b) in enumerate(ends)]
    return {"topology": {"links": links}, "flows": flows}


def main():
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
    return int(max(best.values()) > baseline)


if __name__ == "__main__":
    sys.exit(main())
