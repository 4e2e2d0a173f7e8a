"""`measure` sends what the flows match, beside the user's own rules and servers."""

import os
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx
from support import command

from fairmeter import Flow, InputError, Result
from fairmeter.lab.mn._flows import selector_for
from fairmeter.lab.mn._senders import Senders
from fairmeter.system.ports import ports_in_use

SLICES = Path(__file__).with_name("mn_scripts") / "slices.py"
HERE = SimpleNamespace(pid=os.getpid(), address="127.0.0.1")


def mn(folder, typed, *arguments):
    Path(folder, "typed").write_text("".join(f"{line}\n" for line in typed))
    done = command("mn", "--kernel", "host", *arguments, input="source typed\n", cwd=folder)
    shown = done.stdout + done.stderr
    assert done.returncode == 0 and "Traceback" not in shown, shown
    return " ".join(shown.split())


def serve(host, port):
    """Return the lines that start a TCP server, and wait until it listens."""
    return [f"{host} iperf3 -s -p {port} &", f"{host} until ss -ltn | grep -q :{port}; do sleep 0.1; done"]


def measured(folder):
    result = Result.load(folder)
    assert result.valid, result.problems
    return {flow.name: flow.measured_mbps for flow in result.flows}


@pytest.mark.guest
def test_flows_take_the_paths_that_the_users_rules_give_their_ports(tmp_path):
    typed = ["flow add h1 h2 protocol=udp port=7000 name=udp1", "measure 3 out=alone"]
    typed += ["flow add h3 h2 protocol=udp port=7000 name=udp3", "flow add h1 h2 name=rest"]
    typed += [f"flow add h{number} h2 protocol=tcp port=7000 name=tcp{number}" for number in (1, 3)]
    typed += ["measure 4 out=together", *serve("h2", 7000), "measure 3"]
    shown = mn(tmp_path, typed, SLICES)
    # Under a clock that stands still, the source's longest batches arrive at once, and the flow's queue drops 1%.
    assert measured(tmp_path / "alone") == approx({"udp1": 9.9}, rel=0.02)
    shares = dict.fromkeys(["udp1", "udp3", "tcp1", "tcp3"], 9.9 / 4)
    assert measured(tmp_path / "together") == approx({**shares, "rest": 0.99}, rel=0.02)
    assert "flow tcp1: it takes tcp to port 7000, and a program on h2 has that port" in shown
    assert "stop that program" in shown


@pytest.mark.guest
def test_under_our_forwarding_the_users_servers_keep_their_ports(tmp_path):
    typed = [*serve("h2", 80), *serve("h2", 2048), *serve("h1", 16384)]  # the last two are the first that a run uses
    typed += ["flow add h1 h2 protocol=tcp port=80 name=web", "flow add h1 h2 protocol=udp port=16384 name=call"]
    typed += ["flow add h2 h1 protocol=udp demand=1 name=back", "measure 4 out=beside"]
    shown = mn(tmp_path, typed, "--topo", "single,2", "--link", "tc,bw=10")
    assert measured(tmp_path / "beside") == approx({"web": 4.95, "call": 4.95, "back": 1}, rel=0.02)
    assert "a program on h2 has that port, so it is sent to another port" in shown


def senders(*narrowed, has_other_rules=False):
    """Plan UDP flows between two hosts, each narrowed to a protocol and a port."""
    flows = [Flow(f"f{number}", "a", "b") for number in range(len(narrowed))]
    selectors = {flow.name: selector_for(flow, *match) for flow, match in zip(flows, narrowed, strict=True)}
    return Senders(flows, selectors, {"a": HERE, "b": HERE}, has_other_rules=has_other_rules)


def test_a_flow_sends_what_it_takes_and_no_narrower_flow_does():
    assert [flow.protocol for flow in senders(("tcp", None), (None, None)).flows] == ["tcp", "udp"]
    assert [flow.protocol for flow in senders(("udp", None), (None, None)).flows] == ["udp", "tcp"]
    assert 2048 in senders(("udp", 2048), (None, None)).taken_ports["b"]


@pytest.mark.parametrize("narrowed", [[("icmp", None)], [(None, None), ("tcp", None), ("udp", None)]])
def test_udp_stands_in_for_other_protocols_only_under_our_own_rules(narrowed):
    (note,) = senders(*narrowed).notes
    assert note.startswith("flow f0: it takes neither TCP nor UDP") and "sent as UDP" in note
    with pytest.raises(InputError, match=r"flow f0: .* remove the flow"):
        senders(*narrowed, has_other_rules=True)


def test_a_port_is_in_use_for_its_own_protocol_and_address():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 0))
        used = "udp", server.getsockname()[1]
        assert used in ports_in_use(os.getpid(), "127.0.0.1")
        assert used not in ports_in_use(os.getpid(), "10.0.0.1")
