"""No packet escapes its share on real bridges: h1 has a minimum, and h2 sends whatever might get round its own."""

import re
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import frames
import pytest
from deployment import Deployment
from frames import MARK, fragments, frame, ipv4, ipv6, udp
from support import wait_for

CONFIG = """
switches: [{name: s1, dpid: 1}, {name: s2, dpid: 2}]
links: [{from: s1, from_port: 10, to: s2, to_port: 10, capacity: 10}]
hosts:
  - {name: h1, switch: s1, port: 1, addresses: [10.0.0.1]}
  - {name: h2, switch: s1, port: 2, addresses: [10.0.0.2, "fd00::2"]}
  - {name: h3, switch: s2, port: 1, addresses: [10.0.0.3, "fd00::3"]}
groups: {limited: {limit: 2}}
flows:
  - {name: promised, src: h1, dst: h3, minimum: 7, demand: 7, match: {protocol: udp}}
  - {name: narrow, src: h2, dst: h3, group: limited, match: {protocol: udp, dst_port: 5201}}
  - {name: sibling, src: h2, dst: h3, group: limited, weight: 2, match: {protocol: udp, dst_port: 5202}}
"""
MINIMUM, LIMIT, FLOOD = 7, 2, 20  # Mbit/s
PROGRAM = [sys.executable, "-S", Path(frames.__file__)]
H1, H2, H3 = "02:00:00:00:01:01", "02:00:00:00:01:02", "02:00:00:00:02:01"
TAG, OUTER_TAG = 0x8100_0005, 0x88A8_0006
BEST_EFFORT = "20"  # its queue


def from_h2(packet, tags=(), src=H2, dst=H3):
    return [frame(src, dst, packet, tags)]


def to_port(port, src="10.0.0.2", options=b""):
    return ipv4(src, "10.0.0.3", udp(port), options)


PROMISED = [frame(H1, H3, ipv4("10.0.0.1", "10.0.0.3", udp(9, end=MARK)))]
NARROW = from_h2(to_port(5201))
SIBLING = from_h2(to_port(5202))
# The switch takes these for packets of the flow `narrow`:
DISGUISED = {
    "fragments": [frame(H2, H3, packet) for packet in fragments("10.0.0.2", "10.0.0.3", udp(5201, 4000))],
    "IP options": from_h2(to_port(5201, options=b"\x01\x01\x01\x00")),
    "IP options that read as another port": from_h2(to_port(5201, options=b"\x00\x00" + (5202).to_bytes(2, "big"))),
    "IPv6": from_h2(ipv6("fd00::2", "fd00::3", udp(5201))),
    "IPv6 options": from_h2(ipv6("fd00::2", "fd00::3", udp(5201), has_options=True)),
    "a VLAN tag": from_h2(to_port(5201), [TAG]),
    "two VLAN tags": from_h2(to_port(5201), [OUTER_TAG, TAG]),
}
# And these for those of no flow:
UNMATCHED = {
    "a second address": from_h2(to_port(5201, "10.0.0.22")),
    "a link-local address": from_h2(ipv6("fe80::2", "fe80::3", udp(5201))),
    "two VLAN tags": from_h2(to_port(9), [TAG, TAG]),
    "the promised flow's address": from_h2(to_port(9, "10.0.0.1")),
    "a label": from_h2(to_port(9), src="fa:1e:00:00:00:01"),
    "a label and a tag": from_h2(to_port(9), [TAG], src="fa:1e:00:00:00:01"),
    "a label's prefix before a tag": from_h2(to_port(9), [TAG], src="02:00:00:00:fa:1e"),
    "a label's prefix in a tag": from_h2(to_port(9), [0x8100_FA1E, TAG]),
    "a label's prefix before three tags": from_h2(to_port(9), [TAG, TAG, TAG], src="02:00:00:00:fa:1e"),
    "addresses like a label and a tag": from_h2(to_port(9), src="02:00:81:00:00:05", dst="02:00:fa:1e:00:00"),
}
# From h1, with the addresses of `narrow`, which has no minimum:
FORGED = [frame(H1, H3, to_port(5201))]
FORGED_AND_CUT_SHORT = [frame(H1, H3, to_port(5201)[:-1])]
FORGED_BEHIND_TAGS = [frame(H1, H3, to_port(5201), tags) for tags in ([OUTER_TAG, TAG], [TAG, TAG])]


class Bridges:
    """The example's bridges under a controller, and the ways to send frames through them."""

    def __init__(self, net, folder):
        self.net = net
        self._folder = folder

    def _start_sender(self, host, sent, mbps, seconds):
        path = self._folder / f"{host}.frames"
        path.write_text("\n".join(data.hex() for data in sent))
        return self.net.spawn([*PROGRAM, "send", path, mbps, seconds], host)

    def _queue_bytes(self):
        printed = self.net.run("tc -s qdisc show dev s1-s2")
        leaves = re.findall(r"pfifo_head_drop (\w+):.*\n Sent (\d+) bytes", printed)
        return {queue: int(sent) for queue, sent in leaves}

    def queues_taken(self, sent, host="h2"):
        """Send a few frames, and return the queues of the link by which they left."""
        before = self._queue_bytes()
        log = self._start_sender(host, sent, 0.5, 0.06)
        wait_for(lambda: self.net.read(log))
        self.net.run("ovs-appctl version")  # the loop that answers this also forwards, so it has sent them by now
        return {queue for queue, size in self._queue_bytes().items() if size - before[queue] >= 1000}

    def beside(self, flood):
        """Return the share of the promised flow that h3 receives beside a flood from h2, and the flood's Mbit/s."""
        counts = self.net.spawn([*PROGRAM, "count"], "h3")
        wait_for(lambda: self.net.read(counts))
        self._start_sender("h2", flood, FLOOD, 1.7)
        sender = self._start_sender("h1", PROMISED, MINIMUM, 1.5)
        marked, others, seconds = map(float, wait_for(lambda: self.net.read(counts).split()[1:]))
        return marked / int(wait_for(lambda: self.net.read(sender))), others / seconds / 125_000


@contextmanager
def bridges(folder, settings=""):
    config = folder / "net.yaml"
    config.write_text(CONFIG + settings)
    with closing(Deployment()) as net:
        if "existing" in settings:
            for bridge in ("s1", "s2"):
                net.run(f"ovs-vsctl del-controller {bridge}")
                net.run(f"ovs-ofctl -O OpenFlow13 add-flow {bridge} priority=0,actions=normal")
        net.start(config)
        wait_for(lambda: net.ask("GET", "/health")[0] == 200)
        yield Bridges(net, folder)


@pytest.mark.both_kernels
@pytest.mark.parametrize("settings", ["enforce: lend", "forwarding: existing"])
def test_a_packet_waits_in_the_queue_of_the_flow_that_the_switch_took_it_for(tmp_path, settings):
    with bridges(tmp_path, settings) as link:
        link.net.run("ovs-vsctl set Open_vSwitch . other_config:vlan-limit=2")
        own_queues = [link.queues_taken(PROMISED, "h1"), link.queues_taken(SIBLING), link.queues_taken(NARROW)]
        assert len(set.union(*own_queues) - {BEST_EFFORT}) == 3
        taken = {name: link.queues_taken(sent) for name, sent in DISGUISED.items()}
        assert taken == dict.fromkeys(DISGUISED, own_queues[-1])
        escaped = {name: link.queues_taken(sent) - {BEST_EFFORT} for name, sent in UNMATCHED.items()}
        assert escaped == {name: set() for name in UNMATCHED}
        assert link.queues_taken(FORGED, "h1") | link.queues_taken(FORGED_AND_CUT_SHORT, "h1") <= {BEST_EFFORT}
        link.net.run("ovs-vsctl remove Open_vSwitch . other_config vlan-limit")
        link.net.run("ovs-appctl revalidator/purge")
        assert link.queues_taken(FORGED_BEHIND_TAGS, "h1") <= {BEST_EFFORT}


@pytest.mark.lab
@pytest.mark.parametrize(
    ("settings", "floods"),
    [
        ("", ["a second address", "a link-local address", "two VLAN tags"]),
        ("forwarding: existing", ["a label", "the promised flow's address"]),
    ],
    ids=["defaults", "existing"],
)
def test_a_minimum_holds_beside_traffic_of_no_flow(tmp_path, settings, floods):
    with bridges(tmp_path, settings) as link:
        for name in floods:
            received, _ = link.beside(UNMATCHED[name])
            assert received > 0.98, name


@pytest.mark.lab
def test_a_minimum_and_a_limit_hold_beside_a_borrower_in_disguise(tmp_path):
    with bridges(tmp_path, "enforce: lend") as link:
        for name in ("fragments", "IP options"):
            received, others = link.beside(DISGUISED[name] + SIBLING)
            assert received > 0.98, name
            assert others == pytest.approx(LIMIT, rel=0.1), name  # which allows for the queues' bursts
