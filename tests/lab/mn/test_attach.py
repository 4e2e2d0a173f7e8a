"""`attach` in users' scripts. They run through `fairmeter mn SCRIPT`, so Mininet stays in private namespaces."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import EXAMPLES, command

from fairmeter.lab._machine._sandbox import sandbox_command
from fairmeter.topos import load_scenario

pytestmark = pytest.mark.lab


def test_the_example_measures_its_weights():
    done = command("mn", EXAMPLES / "attach.py")
    assert done.returncode == 0, done.stderr
    assert "0% dropped (6/6" in done.stderr
    assert [float(rate) for rate in re.findall(r"measured ([\d.]+)", done.stdout)] == pytest.approx([5.94, 2.97], 0.02)
    assert done.stdout.endswith("\nvalid\n")


def test_the_example_runs_under_plain_python_even_without_the_kernel_module():
    script = f"""
import runpy
from mininet.net import Mininet
from fairmeter.lab._machine._ovs import start_daemons
from fairmeter.lab._machine._sandbox import set_up_namespaces
set_up_namespaces()
start_daemons()
Mininet.inited = True  # or it would change the machine's limits
runpy.run_path({str(EXAMPLES / "attach.py")!r})
"""
    done = subprocess.run([*sandbox_command(), sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [float(rate) for rate in re.findall(r"measured ([\d.]+)", done.stdout)] == pytest.approx([5.94, 2.97], 0.02)


@pytest.fixture(scope="module")
def seen():
    done = command("mn", Path(__file__).with_name("user_script.py"))
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_plain_switches_with_one_datapath_id_forward_round_a_loop(seen):
    assert seen["ids before"] == [1, 1, 0]
    assert len(set(seen["ids after"]) - {0}) == 3
    assert seen["lost pings"] == 0


def test_links_without_bw_get_a_stated_capacity(seen):
    assert seen["capacities"] == [4, 6, 1000]
    assert "no bw on link s1x2 - s0, so the capacity is 1000 Mbit/s" in seen["warnings"][0]
    assert "max_queue_size has no effect" in seen["warnings"][1]


def test_the_allocation_follows_mininets_own_changes(seen):
    assert seen["rates"] == pytest.approx(
        {"first": 3.96, "link down": 5.94, "host down": 0, "up again": 3.96, "config": 1.98, "new link": 2.97}
    )
    assert "rate 2Mbit ceil 2Mbit" in seen["shaping"]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("not started", "call net.start() before"),
        ("port taken", "Address already in use"),
        ("same traffic", "f already takes all IPv4 from h1 to h2"),
        ("switch as end", "no host is called s0"),
        ("port alone", "a port needs a protocol"),
        ("no limit", "nothing limits it"),
        ("unknown flow", "no flow is called g"),
        ("bad option", "unknown option"),
        ("bad bw", "bw: must not be negative"),
        ("no address", "h1-eth1 has no address"),
        ("closed", "the enforcer is closed"),
    ],
)
def test_mistakes_are_named(seen, mistake, message):
    assert message in seen["errors"][mistake]


def test_a_refused_change_leaves_things_as_they_were(seen):
    assert seen["after mistakes"] == {"f": [3.96]}


def test_generated_topologies_allocate_as_they_do_without_mininet(seen):
    assert len(seen["generated"]) == 4
    for source, rates in seen["generated"].items():
        name, policy = source.split()
        assert rates == pytest.approx(load_scenario(name).allocate(policy).rates.tolist()), source


def test_existing_bridges_are_metered_and_left_as_they_were():
    done = command("mn", Path(__file__).with_name("bridged_script.py"))
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert (seen["measured"], seen["problems"]) == (pytest.approx(3.96, rel=0.02), [])
    assert seen["ipv6"] == ["all IP", 1062]
    assert seen["after"] == seen["before"]
    assert all(during != before for during, before in zip(seen["during"], seen["before"], strict=True))
    assert "ceil 4Mbit" in seen["qos class"]
    assert seen["lost pings"] == 0


def test_a_users_qdiscs_become_limits_and_come_back():
    done = command("mn", Path(__file__).with_name("qdisc_script.py"))
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    capacities = {"first": 8, "port": 6, "host": 4, "host changed": 3, "measured": 3, "config": 2}
    assert seen["rates"] == pytest.approx({moment: 0.99 * capacity for moment, capacity in capacities.items()})
    assert [moment for moment, acted in seen["acted"].items() if acted] == ["port", "host", "host changed"]
    assert not seen["traffic changes the fingerprint"]
    assert seen["tc said"] == ""
    assert seen["measured"] == pytest.approx(2.97, rel=0.02)
    assert "htb fa1e:" in seen["port during"]
    assert seen["port before"] == seen["port unread"] == seen["port after"]
    assert seen["host before"] == seen["host after"]
