"""A model of switches with meters, on which the controller's pure logic is tested."""

from collections import Counter, defaultdict
from ipaddress import IPv4Address, IPv4Network

from fairmeter.controller._rules._diff import diff
from fairmeter.controller._rules._fabric import Attachment, Fabric
from fairmeter.controller._rules._tables import NORMAL, Meter, Tables


def fabric_of(network):
    """Each switch gets a host of its own name on port 1."""
    dpids = {name: number for number, name in enumerate(network.switches, 1)}
    used = Counter()
    ports = []
    for arc in range(network.switch_arcs):
        switch = network.ends(arc)[0]
        used[switch] += 1
        ports.append((dpids[switch], used[switch] + 1))
    hosts = {
        name: Attachment(name, 1, (IPv4Network(f"10.0.0.{dpid}"),), f"02:00:00:00:00:{dpid:02x}")
        for name, dpid in dpids.items()
    }
    return Fabric(dpids, tuple(ports), hosts)


def number(value):
    if isinstance(value, int):
        return value
    return int(value.replace(":", ""), 16) if ":" in value else int(IPv4Address(value))


def matches(match, packet):
    for name, wanted in match:
        value, mask = map(number, wanted) if isinstance(wanted, tuple) else (number(wanted), -1)
        if name not in packet or number(packet[name]) & mask != value:
            return False
    return True


class Switches:
    def __init__(self, fabric):
        self.fabric = fabric
        self.rules, self.meters = defaultdict(dict), {}
        self.peers = {port: fabric.ports[arc ^ 1] for arc, port in enumerate(fabric.ports)}

    @property
    def tables(self):
        return Tables({key: rule for own in self.rules.values() for key, rule in own.items()}, dict(self.meters))

    def apply(self, change):
        """Make a change, insisting on what Open vSwitch insists on."""
        entry, rules = change.entry, self.rules[change.dpid]
        if isinstance(entry, Meter):
            assert (entry.key in self.meters) == (change.action != "add")
            assert entry.rate > 0
            self.meters[entry.key] = entry
            if change.action == "delete":
                del self.meters[entry.key]
                for key in [key for key, rule in rules.items() if rule.meter_key == entry.key]:
                    del rules[key]
        elif change.action == "delete":
            del rules[entry.key]
        else:
            assert entry.meter is None or entry.meter_key in self.meters
            rules[entry.key] = entry

    def update_to(self, wanted, limits=None):
        """Apply every change that leads to some tables, the postponed ones too. Returns the changes."""
        update = diff(self.tables, wanted, limits or {})
        changes = [change for stage in (*update.stages, update.garbage) for change in stage]
        for change in changes:
            self.apply(change)
        return changes

    def broadcast(self, src):
        """The switches that flood a frame from a host, or None if one of them does so twice."""
        arrivals, flooding = [self.fabric.port_of(src)], []
        for dpid, entry in arrivals:
            found = [rule for rule in self.rules[dpid].values() if matches(rule.key.match, {"in_port": entry})]
            if found and found[0].output == NORMAL:
                if dpid in flooding:
                    return None
                flooding.append(dpid)
                arrivals += [far for near, far in self.peers.items() if near[0] == dpid and near[1] != entry]
        return flooding

    def send(self, src, dst, port=0, **fields):
        """Follow a UDP packet. Returns its fate, its meter and the ports by which it left."""
        hosts = self.fabric.attachments
        packet = {
            "eth_type": 0x800,
            "eth_src": "02:00:00:00:00:01",
            "eth_dst": hosts[dst].mac or "02:00:00:00:00:02",
            "ip_proto": 17,
            "udp_src": port,
            "udp_dst": 9,
        }
        packet["ipv4_src"], packet["ipv4_dst"] = (str(hosts[end].addresses[0][0]) for end in (src, dst))
        packet.update(fields)
        (dpid, packet["in_port"]), meter, exits = self.fabric.port_of(src), None, []
        while True:
            found = [rule for rule in self.rules[dpid].values() if matches(rule.key.match, packet)]
            if not found:
                return "lost", meter, exits
            rule = max(found, key=lambda rule: rule.key.priority)
            if rule.output is None:
                return "lost" if exits else "dropped", meter, exits
            meter = rule.meter_key or meter
            if rule.output == NORMAL:
                return "bridged", meter, exits
            packet["eth_src"] = rule.label or packet["eth_src"]
            if (dpid, rule.output) in exits or rule.output == packet["in_port"]:
                return "looped", meter, exits
            exits.append((dpid, rule.output))
            if exits[-1] not in self.peers:
                return "delivered" if exits[-1] == self.fabric.port_of(dst) else "lost", meter, exits
            dpid, packet["in_port"] = self.peers[exits[-1]]
