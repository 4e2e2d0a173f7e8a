"""The network, configuration and walk-through of the Vagrant machine. scripts/test-vagrant covers systemd."""

import shlex
from contextlib import closing

import pytest
from support import ROOT
from walkthrough import expect, received

from fairmeter.lab._machine._sandbox import SCRATCH, sandbox_command
from fairmeter.system.rpc import Child

pytestmark = pytest.mark.lab
NETWORK = shlex.quote(str(ROOT / "vagrant" / "network"))


@pytest.fixture
def machine():
    with closing(Child("the demo network", "demo_network", sandbox_command())) as child:
        yield child.call


def test_the_walkthrough_shows_what_it_says_and_a_flow_is_safe_from_best_effort(machine):
    machine("shell", f"{NETWORK} up")
    datapath = {"kernel": "system", "user": "netdev"}[machine("choose_datapath", "auto")]
    assert machine("shell", "ovs-vsctl get bridge west datapath_type").strip() == datapath
    machine("start_services")
    machine("follow", str(SCRATCH / "fairmeter"))

    flow = '{"name": "video", "src": "h1", "dst": "h3", "demand": 6, "match": {"protocol": "udp"}}'
    header = f"sed 's/^/Authorization: Bearer /' {SCRATCH}/fairmeter/token"
    machine("shell", f"{header} | curl -fsS -H @- -H 'Content-Type: application/json' localhost:8080/flows -d '{flow}'")
    fetch = "ip netns exec h3 iperf3 --reverse --udp -t 3"
    both = f"{fetch} -c 10.0.0.2 -b 12M >/dev/null & {fetch} -c 10.0.0.1 -b 8M; wait $!"
    expect(received(machine("shell", both)), 6)


def test_up_and_down_can_be_repeated_and_leave_nothing(machine):
    inventory = "ip -o link | awk '/veth|@/'; ip netns; ovs-vsctl list-br; ovs-vsctl list qos"
    before = machine("shell", inventory)
    assert "west-east" in machine("shell", f"{NETWORK} up; {NETWORK} up; {inventory}")
    assert machine("shell", f"{NETWORK} down; {NETWORK} down; {inventory}") == before
