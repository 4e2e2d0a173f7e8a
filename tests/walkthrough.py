"""Runs the walk-through of docs/vagrant.md as written, where the demo network is up, and checks what it shows.

It needs only the standard library, since scripts/test-vagrant runs it in a provisioned system.
"""

import json
import os
import re
import subprocess
from pathlib import Path
from statistics import median

PAGE = Path(__file__).parent.parent / "docs" / "vagrant.md"
STATE = "/var/lib/fairmeter"
UDP_PAYLOAD = 1448 / 1490  # as a share of the frame
TCP_PAYLOAD = 1448 / 1514


def shell(commands):
    as_root = 'sudo() { "$@"; }\n' if os.geteuid() == 0 else ""  # root may have no sudo
    script = f"set -eo pipefail\n{as_root}{commands}\nwait"
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, env={**os.environ, "no_proxy": "*"})
    assert done.returncode == 0, f"{commands}\n{done.stdout}{done.stderr}"
    return done.stdout


def received(output):
    """Return the Mbit/s on each of iperf3's interval lines."""
    found = re.findall(r"([\d.]+) ([KM]?)bits/sec", output.partition("- - -")[0])
    return [float(number) * {"M": 1, "K": 1e-3, "": 1e-6}[prefix] for number, prefix in found]


def expect(rates, wire_rate, payload=UDP_PAYLOAD):
    assert abs(median(rates) / (wire_rate * payload) - 1) < 0.05, f"{rates} is not {wire_rate} Mbit/s on the wire"


def follow(state=STATE):
    """Run each block of commands, and return the rates that iperf3 printed while the second flow was added.

    `state` is the controller's state folder.
    """
    section = PAGE.read_text().partition("## Walk-through")[2].partition("\n## ")[0]
    blocks = re.findall(r"(?:^    .*\n)+", section, re.MULTILINE)
    define_api = blocks.pop(2).replace(STATE, state)
    health, unmetered, added, changing, explained, _ = (shell(define_api + block) for block in blocks)
    assert '"confirmed":true' in health
    expect(received(unmetered), 10)
    assert json.loads(added)["confirmed"] and json.loads(added)["flow"]["rate_mbps"] == 6
    rates = received(changing)
    expect(rates[:3], 6, TCP_PAYLOAD)
    expect(rates[-3:], 3.3, TCP_PAYLOAD)
    counters, end = json.JSONDecoder().raw_decode(explained)
    assert next(flow for flow in counters["flows"] if flow["name"] == "video")["offered_bytes"] > 1e6
    assert explained[end:].count("explanation") == 2
    assert json.loads(shell("curl -fsS localhost:8080/flows"))["flows"] == []
    return rates


if __name__ == "__main__":
    print("h3 received, in Mbit/s:", *follow())
