"""A model of switches' rules and meters, through which a test can follow packets.

The pure logic is tested on it directly, and the whole engine through `fake_switches`.
"""

from collections import Counter, defaultdict, deque
from ipaddress import IPv4Address, IPv4Network

from fairmeter.controller._rules._diff import diff
from fairmeter.controller._rules._fabric import Attachment, Fabric
from fairmeter.controller._rules._tables import NORMAL, Meter, Tables

HOST_PORT = 1


def fabric_of(network):
    """Wire a network. Each switch gets a host of its own name on port 1, and its links from port 2 on."""
    dpids = {name: dpid for dpid, name in enumerate(network.switches, 1)}
    link_counts = Counter()
    ports = []
    for arc in range(network.switch_arcs):
        switch, _ = network.ends(arc)
        link_counts[switch] += 1
        ports.append((dpids[switch], HOST_PORT + link_counts[switch]))
    hosts = {
        name: Attachment(name, HOST_PORT, (IPv4Network(f"10.0.0.{dpid}"),), f"02:00:00:00:00:{dpid:02x}")
        for name, dpid in dpids.items()
    }
    return Fabric(dpids, tuple(ports), hosts)


def to_int(value):
    """Convert a number, a MAC address or an IPv4 address."""
    if isinstance(value, int):
        return value
    return int(value.replace(":", ""), 16) if ":" in value else int(IPv4Address(value))


def matches(match, packet):
    """Tell whether a packet, which is a dict of fields, meets a match."""
    for name, field in match:
        if name not in packet:
            return False
        value, mask = field if isinstance(field, tuple) else (field, -1)
        if to_int(packet[name]) & to_int(mask) != to_int(value):
            return False
    return True


class Switches:
    """The `rules` of each switch, by datapath id and key, and all `meters`. `peers` has the far end of each link."""

    def __init__(self, fabric):
        self.fabric = fabric
        self.rules = defaultdict(dict)
        self.meters = {}
        self.peers = {port: fabric.ports[arc ^ 1] for arc, port in enumerate(fabric.ports)}

    @property
    def tables(self):
        """A copy of all that the switches hold."""
        return Tables({key: rule for table in self.rules.values() for key, rule in table.items()}, dict(self.meters))

    def apply(self, change):
        """Make a change, and assert that Open vSwitch would accept it."""
        action, entry = change
        table = self.rules[change.dpid]
        if isinstance(entry, Meter):
            assert (entry.key in self.meters) == (action != "add")
            assert entry.rate > 0
            if action == "delete":  # its rules go with it
                del self.meters[entry.key]
                for key in [key for key, rule in table.items() if rule.meter_key == entry.key]:
                    del table[key]
            else:
                self.meters[entry.key] = entry
        elif action == "delete":
            del table[entry.key]
        else:
            assert entry.meter is None or entry.meter_key in self.meters
            table[entry.key] = entry

    def update_to(self, wanted, limits=None):
        """Apply every change that leads to some tables, the postponed ones too. Returns the changes."""
        update = diff(self.tables, wanted, limits or {})
        changes = [change for stage in (*update.stages, update.garbage) for change in stage]
        for change in changes:
            self.apply(change)
        return changes

    def broadcast(self, src):
        """Return the switches that flood a frame from a host, or None if one of them does so twice."""
        arrivals = deque([self.fabric.port_of(src)])
        flooding = []
        while arrivals:
            dpid, in_port = arrivals.popleft()
            rule = self._look_up(dpid, {"in_port": in_port})
            if rule and rule.output == NORMAL:
                if dpid in flooding:
                    return None
                flooding.append(dpid)
                arrivals += [far for near, far in self.peers.items() if near[0] == dpid and near[1] != in_port]
        return flooding

    def send(self, src, dst, port=0, **fields):
        """Follow a UDP packet between two hosts, from source `port` and with any other `fields`.

        Returns its fate, the key of its meter, and the ports by which it left. The fate is `delivered`, `bridged` (left
        to `NORMAL`), `dropped` (by a rule of its first switch), `looped` or `lost`.
        """
        source = self.fabric.attachments[src]
        target = self.fabric.attachments[dst]
        packet = {
            "eth_type": 0x800,
            "eth_src": "02:00:00:00:00:01",
            "eth_dst": target.mac or "02:00:00:00:00:02",
            "ipv4_src": str(source.addresses[0][0]),
            "ipv4_dst": str(target.addresses[0][0]),
            "ip_proto": 17,
            "udp_src": port,
            "udp_dst": 9,
            **fields,
        }
        dpid, packet["in_port"] = self.fabric.port_of(src)
        meter = None
        exits = []
        while True:
            rule = self._look_up(dpid, packet)
            if rule is None:
                return "lost", meter, exits
            if rule.output is None:
                return "lost" if exits else "dropped", meter, exits
            meter = rule.meter_key or meter
            if rule.output == NORMAL:
                return "bridged", meter, exits
            packet["eth_src"] = rule.label or packet["eth_src"]
            out_port = (dpid, rule.output)
            if out_port in exits or rule.output == packet["in_port"]:
                return "looped", meter, exits
            exits.append(out_port)
            if out_port not in self.peers:
                return "delivered" if out_port == self.fabric.port_of(dst) else "lost", meter, exits
            dpid, packet["in_port"] = self.peers[out_port]

    def _look_up(self, dpid, packet):
        matching = [rule for rule in self.rules[dpid].values() if matches(rule.key.match, packet)]
        return max(matching, key=lambda rule: rule.key.priority, default=None)
