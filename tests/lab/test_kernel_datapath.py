"""What only the kernel datapath and netem can show. Tests marked `both_kernels` or `both_clocks` cover the rest."""

import re

import pytest
from pytest import approx
from support import measured

from fairmeter import Flow, Link, Network, Scenario
from fairmeter.lab import Experiment, Settings

pytestmark = pytest.mark.virtual


def test_links_delay_and_drop_and_hold_no_sender_back():
    """Unless told otherwise, the kernel charges a packet to its sender's socket while it waits at a switch."""
    network = Network([Link("a", "b", 10), Link("a", "c", 2), Link("a", "d", 0.6, delay=0.015)])
    flows = Flow("fast", "a", "b", offer=15), Flow("stream", "a", "c", protocol="tcp"), Flow("far", "a", "d", offer=1.2)
    with Experiment(Scenario(network, flows, "none"), Settings(duration=4, scale=1), clock="virtual") as experiment:
        assert re.findall(r"^(\S+)@", experiment.execute(None, "ovs-appctl", "dpif/show"), re.M) == ["system"]
        # The quickest reply counts, since the first waits for ARP.
        pings = [experiment.execute("a", "ping", "-c", "5", "-i", "0.05", experiment.address(end)) for end in "bd"]
        result = experiment.finish()
    assert [float(re.search(r"= ([\d.]+)/", report)[1]) for report in pings] == approx([0, 30], abs=0.05)
    assert result.valid, result.problems
    assert not any("netem" in note for note in result.notes)
    assert result["fast"].offered_mbps == approx(15, rel=0.005)
    assert measured(result)[::2] == approx([10, 0.6], rel=0.008)
    assert [link.dropped_packets > 0 for link in result.links if link.src == "a"] == [True] * 3
