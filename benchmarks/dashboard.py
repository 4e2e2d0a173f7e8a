"""What one open live page costs a controller with 5,000 flows, on the network of `api.py`. Needs root and Chromium.

The cost is the CPU time of the controller's two processes with the page open, less that with it closed, as a share of
one core. The two states alternate. The page has a flow chosen and its table sorted by a rate, which is the most that it
asks for. The flows are idle, since reading a counter costs the same whatever it holds.

It also times a search in the page, from the last key to the new table.

Usage: python benchmarks/dashboard.py [meter|queue|lend]
"""

from __future__ import annotations

import os
import sys
import time
from contextlib import closing
from itertools import cycle, islice, permutations
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from api import EXAMPLES, MANY_FLOWS, ApiBenchmark

from fairmeter.lab._machine._sandbox import sandbox_command, set_up_namespaces
from fairmeter.system.rpc import Child, serve
from fairmeter.topos import load_scenario

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from browsers import chromium

ROUNDS = 3
SECONDS = 12  # of each state in a round
GROUPS = 20
FILLING_TIME = 5  # seconds, until every flow has counters


def cpu_seconds(pid: int) -> float:
    """Return the CPU time that a process has used, in user and kernel mode."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class PageBenchmark(ApiBenchmark):
    def cpu_share(self) -> float:
        """Return the share of a core that the controller and its OpenFlow process use in the next `SECONDS`."""
        pid = self.controller.pid
        pids = [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]
        before = sum(map(cpu_seconds, pids))
        time.sleep(SECONDS)
        return (sum(map(cpu_seconds, pids)) - before) / SECONDS


def main() -> None:
    set_up_namespaces()
    serve(PageBenchmark())


def report(enforce: str) -> None:
    network = load_scenario(EXAMPLES / "abilene.yaml").network.scaled(100)
    pairs = islice(cycle(permutations(network.switches, 2)), MANY_FLOWS)
    flows = [
        {
            "name": f"f{port}",
            "src": f"at-{src}",
            "dst": f"at-{dst}",
            "group": f"g{port % GROUPS}",
            "match": {"protocol": "udp", "dst_port": port},
        }
        for port, (src, dst) in enumerate(pairs, 10_000)
    ]
    closed, opened, searches = [], [], []
    with (
        TemporaryDirectory(dir="/var/tmp") as folder,
        closing(Child("the controller", "dashboard", sandbox_command())) as child,
        chromium(netns_of=child.pid) as browser,
    ):
        child.call("start", network, enforce, Path(folder))
        child.call("replace_flows", flows)
        time.sleep(FILLING_TIME)
        for _ in range(ROUNDS):
            closed.append(child.call("cpu_share"))
            with closing(browser.new_page()) as page:
                page.goto("http://127.0.0.1:8080/")
                page.click("#flows tbody button")
                page.click("[data-order=delivered]")
                opened.append(child.call("cpu_share"))
                start = time.monotonic()
                page.fill("#search", "f14321")
                page.wait_for_selector("#flows tbody button:text-is('f14321')")
                searches.append(time.monotonic() - start)
    print(f"enforce: {enforce}, {MANY_FLOWS} flows; shares of one core")
    print(f"  page closed: {', '.join(f'{share:.1%}' for share in closed)}")
    print(f"  page open:   {', '.join(f'{share:.1%}' for share in opened)}")
    print(f"  the page costs {mean(opened) - mean(closed):.1%}; a search takes {mean(searches):.2f} s")


if __name__ == "__main__":
    report(sys.argv[1] if sys.argv[1:] else "queue")
