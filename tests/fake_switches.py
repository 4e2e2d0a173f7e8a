"""OpenFlow switches in this process, so that the whole engine runs without root.

They decode the engine's real messages, apply them to `table_model.Switches`, and reply in real messages. They reply
before `send` returns, so nothing races. They have no network interfaces, and so no queues: use `enforce: meter`.

With a `Supervisor`, the engine runs in a thread, and `launch` stands for starting its process:

    switches = FakeSwitches(fabric)
    with closing(Supervisor(switches.launch)) as supervisor:
        supervisor.submit(Intent(scenario, fabric))
        supervisor.wait(10)
        switches.set_link("a", "b", up=False)
        supervisor.wait(10, lambda status: status.links_down)
        assert switches.model.send("a", "b")[0] == "delivered"

Or step an engine by hand: `engine = switches.new_engine()`, then `engine.submit(intent, 1)` and `engine.reconcile()`.

Switches are named as in the fabric. To cause drift, change `switches.model` or call `wipe`; `Supervisor.verify` then
polls at once. `refuse` makes changes fail, `offer` moves counters, and `crash` ends the engine as if it were killed.
"""

import os
import pickle
import struct
import threading
from collections import Counter, defaultdict
from functools import cache
from ipaddress import IPv4Network
from itertools import count
from types import SimpleNamespace

from table_model import Switches

from fairmeter._errors import RunError
from fairmeter.controller._drift._bridges import Bridges
from fairmeter.controller._engine import Engine
from fairmeter.controller._openflow._messages import encode, up_ports
from fairmeter.controller._openflow._runtime import ofp, ofproto_parser, parser
from fairmeter.controller._rules._diff import Change
from fairmeter.controller._rules._fabric import LOCAL
from fairmeter.controller._rules._tables import HAND_BACK, Meter, Rule, RuleKey

HEADER = struct.Struct("!BBHI")  # version, type, length and transaction id
METER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
METER_ACTIONS = {ofp.OFPMC_ADD: "add", ofp.OFPMC_MODIFY: "modify", ofp.OFPMC_DELETE: "delete"}
ENTRIES_PER_REPLY = 8  # few, so that most tables take several replies
PACKET_SIZE = 1000  # bytes
ARP = bytes.fromhex("0806")
ARP_REPLY = bytes.fromhex("0002")
HOST_MAC = bytes.fromhex("020000000001")


class FakeSwitches:
    """The switches of a fabric. They keep their tables from one engine to the next.

    Attributes:
        model: their rules and meters, through which `model.send` follows a packet.
        changes: every change that they have accepted, in order.
        frames: every packet-out, as a port and a frame.
        refuse: a function of a `Change` that tells whether to answer it with an error.
        meterless: the names of the switches that have no support for meters.
        vlans: the VLAN settings of ports, as Open vSwitch's database would give them.
        missing_ports, port_configs: the ports that do not exist, and OpenFlow's flags of some; see `report_ports`.
        addresses: those of the host that is really behind each port.
    """

    def __init__(self, fabric):
        self.fabric = fabric
        self.model = Switches(fabric)
        self.changes = []
        self.frames = []
        self.refuse = lambda change: False
        self.meterless = set()
        self.vlans = {}
        self.missing_ports = set()
        self.port_configs = {}
        self.addresses = {fabric.port_of(name): host.addresses for name, host in fabric.attachments.items()}
        self.engine = None
        self.lock = threading.RLock()
        self.meter_counts = defaultdict(Counter)  # offered and dropped bytes, by meter key
        self.port_counts = defaultdict(Counter)  # received and sent bytes, by port
        self._connections = {}
        self._disconnected = set()
        self._ports_down = set()
        self._peer = None

    def new_engine(self):
        """Make an engine, which is not started, and connect the switches to it, but for those told to `disconnect`."""
        self.engine = Engine(dials=False, read_bridges=lambda: Bridges(vlans=dict(self.vlans)))
        self._connections = {}
        for name in self.fabric.dpids.keys() - self._disconnected:
            self.connect(name)
        return self.engine

    def launch(self, *_):
        """Start a new engine, and return what a `Supervisor` takes for its process. Arguments are ignored."""
        self._peer = InProcessPeer(self.new_engine())
        return self._peer

    def crash(self):
        """End the engine that `launch` started."""
        self._peer.close()

    def connect(self, name):
        """Connect a switch to the engine."""
        dpid = self.fabric.dpids[name]
        self._disconnected.discard(name)
        self._connections[dpid] = FakeDatapath(self, dpid)
        self.engine.switch_connected(self._connections[dpid], self._up_ports(dpid))

    def disconnect(self, name):
        """End a switch's connection, or keep it from connecting to the next engine. It keeps its tables."""
        self._disconnected.add(name)
        connection = self._connections.pop(self.fabric.dpids[name], None)
        if connection:
            connection.close()

    def set_port(self, port, *, up):
        """Take a port, which is a datapath id and a number, down or up."""
        if up:
            self._ports_down.discard(port)
        else:
            self._ports_down.add(port)
        self.report_ports(port[0])

    def report_ports(self, dpid):
        """Tell the engine that a switch's ports have changed."""
        if dpid in self._connections:
            self.engine.ports_changed(dpid, self._up_ports(dpid))

    def describe_port(self, port):
        """Return a port's description, with what the engine reads of it."""
        state = ofp.OFPPS_LINK_DOWN if port in self._ports_down else 0
        return SimpleNamespace(port_no=port[1], name=b"", state=state, config=self.port_configs.get(port, 0))

    def send_frame(self, port, frame):
        """Send a packet-out over a link, or have the host at the port answer it if it asks for its IPv4 address."""
        self.frames.append((port, frame))
        if port in self.model.peers:
            self._receive_frame(self.model.peers[port], frame)
        elif frame[12:14] == ARP and IPv4Network(frame[38:42]) in self.addresses.get(port, ()):
            asker = frame[6:12]
            self._receive_frame(
                port, asker + HOST_MAC + frame[12:20] + ARP_REPLY + HOST_MAC + frame[38:42] + frame[22:32]
            )

    def _receive_frame(self, port, frame):
        rule = self.model._look_up(port[0], {"in_port": port[1], "eth_dst": frame[:6].hex(":"), "reg7": 0})
        if rule and rule.output == ofp.OFPP_CONTROLLER:
            self.engine.frame_received(port, frame)

    def set_link(self, one, other, *, up):
        """Take both ends of the links between two switches down or up."""
        ends = {self.fabric.dpids[one], self.fabric.dpids[other]}
        for near, far in self.model.peers.items():
            if {near[0], far[0]} == ends:
                self.set_port(near, up=up)

    def wipe(self, name):
        """Delete all rules and meters of a switch, behind the engine's back."""
        dpid = self.fabric.dpids[name]
        with self.lock:
            self.model.rules[dpid].clear()
            for key in [key for key in self.model.meters if key[0] == dpid]:
                del self.model.meters[key]

    def rate(self, src, dst, **fields):
        """Return the rate, in Mbit/s, of the meter that a UDP packet between two hosts meets, or None."""
        with self.lock:
            _, meter, _ = self.model.send(src, dst, **fields)
            return self.model.meters[meter].rate / 1000 if meter else None

    def offer(self, src, dst, offered, dropped=0, **fields):
        """Count `offered` bytes of UDP between two hosts, of which their meter has `dropped` some."""
        with self.lock:
            _, meter, exits = self.model.send(src, dst, **fields)
            if meter:
                self.meter_counts[meter].update(offered=offered, dropped=dropped)
            self.port_counts[self.fabric.port_of(src)]["received"] += offered
            for port in exits:
                self.port_counts[port]["sent"] += offered - dropped
                if port in self.model.peers:
                    self.port_counts[self.model.peers[port]]["received"] += offered - dropped

    def ports_of(self, dpid):
        """Return the numbers of a switch's ports."""
        fabric = self.fabric
        ports = [*fabric.ports, *fabric.edges, *map(fabric.port_of, fabric.attachments), (dpid, LOCAL)]
        return {number for switch, number in ports if switch == dpid and (switch, number) not in self.missing_ports}

    def _up_ports(self, dpid):
        return up_ports(self._connections[dpid])


class InProcessPeer:
    """Stands for an engine's process. Arguments and results are pickled, as they are between processes."""

    pid = os.getpid()

    def __init__(self, engine):
        self._engine = engine
        self._closed = False
        engine.start()

    def call(self, method, *args):
        self._require_open()
        result = getattr(self._engine, method)(*pickle.loads(pickle.dumps(args)))
        self._require_open()
        return pickle.loads(pickle.dumps(result))

    def close(self):
        self._closed = True
        self._engine.close()
        self._engine._thread.join()

    def _require_open(self):
        if self._closed:
            raise RunError("the controller ended unexpectedly")


class FakeDatapath:
    """One connection to a switch, with what `Channel` uses of the framework's `Datapath`."""

    ofproto = ofp
    ofproto_parser = parser
    is_dialled = False

    def __init__(self, switches, dpid):
        self.id = dpid
        self.unparsed = {}
        self._switches = switches
        self._engine = switches.engine
        self._xids = count(1)
        self._open = True

    @property
    def ports(self):
        """Their descriptions. They name no interface, so that the engine leaves this machine's qdiscs alone."""
        return {number: self._switches.describe_port((self.id, number)) for number in self._switches.ports_of(self.id)}

    def set_xid(self, message):
        message.set_xid(next(self._xids))
        return message.xid

    def close(self):
        self._open = False
        self._engine.switch_disconnected(self)

    def send(self, data):
        start = 0
        while self._open and start < len(data):
            _, kind, length, xid = HEADER.unpack_from(data, start)
            with self._switches.lock:
                self._handle(kind, xid, data[start : start + length])
            start += length
        return self._open

    @property
    def _has_meters(self):
        return self._switches.fabric.names[self.id] not in self._switches.meterless

    def _handle(self, kind, xid, message):
        body = message[HEADER.size :]
        if kind == ofp.OFPT_BARRIER_REQUEST:
            self._reply(ofp.OFPT_BARRIER_REPLY, xid)
        elif kind == ofp.OFPT_FLOW_MOD:
            self._modify_rule(xid, parser.OFPFlowMod.parser(self, ofp.OFP_VERSION, kind, len(message), xid, message))
        elif kind == ofp.OFPT_METER_MOD:
            self._modify_meter(xid, body)
        elif kind == ofp.OFPT_MULTIPART_REQUEST:
            self._report(xid, body)
        else:
            assert kind == ofp.OFPT_PACKET_OUT
            (port,) = struct.unpack_from("!20xI", body)
            self._switches.send_frame((self.id, port), body[32:])

    def _reply(self, kind, xid, body=b""):
        data = HEADER.pack(ofp.OFP_VERSION, kind, HEADER.size + len(body), xid) + body
        message = ofproto_parser.msg(self, ofp.OFP_VERSION, kind, len(data), xid, data)
        if message and self._open:
            self._engine.channel.receive(message)

    def _error(self, xid, kind, code):
        self._reply(ofp.OFPT_ERROR, xid, struct.pack("!HH", kind, code))

    def _accept(self, change):
        self._switches.model.apply(change)
        self._switches.changes.append(change)

    def _modify_rule(self, xid, message):
        model = self._switches.model
        rule = decode_rule(self.id, message)
        change = Change("add" if message.command == ofp.OFPFC_ADD else "delete", rule)
        if self._switches.refuse(change):
            self._error(xid, ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL)
        elif change.action == "delete":
            old = model.rules[self.id].get(rule.key)
            if old and (old.cookie ^ rule.cookie) & message.cookie_mask == 0:
                self._accept(change)
        elif rule.meter and rule.meter_key not in model.meters:
            self._error(xid, ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_INVALID_METER)
        else:
            self._accept(change)

    def _modify_meter(self, xid, body):
        command, flags, number = struct.unpack_from("!HHI", body)
        assert flags == METER_FLAGS
        key = (self.id, number)
        action = METER_ACTIONS[command]
        old = self._switches.model.meters.get(key)
        if action == "delete" and old is None:
            return
        change = Change(action, old if action == "delete" else Meter(key, *struct.unpack_from("!12xII", body)))
        if not self._has_meters:
            self._error(xid, ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_TYPE)
        elif self._switches.refuse(change):
            self._error(xid, ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_OUT_OF_METERS)
        elif action == "add" and old:
            self._error(xid, ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_METER_EXISTS)
        elif action == "modify" and not old:
            self._error(xid, ofp.OFPET_METER_MOD_FAILED, ofp.OFPMMFC_UNKNOWN_METER)
        else:
            self._accept(change)
            self._switches.meter_counts.pop(key, None)  # as Open vSwitch does, even for a modification

    def _report(self, xid, body):
        (kind,) = struct.unpack_from("!H", body)
        model = self._switches.model
        meters = [meter for key, meter in model.meters.items() if key[0] == self.id]
        if kind == ofp.OFPMP_FLOW:
            entries = [flow_stats(rule) for rule in model.rules[self.id].values()]
        elif kind == ofp.OFPMP_PORT_STATS:
            entries = [self._port_stats(number) for number in self._switches.ports_of(self.id)]
        elif not self._has_meters:
            self._error(xid, ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_BAD_TYPE)
            return
        elif kind == ofp.OFPMP_METER_CONFIG:
            entries = [meter_config(meter) for meter in meters]
        elif kind == ofp.OFPMP_METER:
            (number,) = struct.unpack_from("!8xI", body)
            entries = [self._meter_stats(meter.key) for meter in meters if number in (ofp.OFPM_ALL, meter.key[1])]
        else:
            assert kind == ofp.OFPMP_METER_FEATURES
            entries = [struct.pack("!IIIBB2x", 200_000, 1 << ofp.OFPMBT_DROP, METER_FLAGS, 1, 0)]
        for start in range(0, max(len(entries), 1), ENTRIES_PER_REPLY):
            end = start + ENTRIES_PER_REPLY
            flags = ofp.OFPMPF_REPLY_MORE if end < len(entries) else 0
            self._reply(ofp.OFPT_MULTIPART_REPLY, xid, struct.pack("!HH4x", kind, flags) + b"".join(entries[start:end]))

    def _meter_stats(self, key):
        counts = self._switches.meter_counts[key]
        offered, dropped = counts["offered"], counts["dropped"]
        meter = struct.pack("!IH10xQQ8x", key[1], 56, offered // PACKET_SIZE, offered)
        return meter + struct.pack("!QQ", dropped // PACKET_SIZE, dropped)

    def _port_stats(self, number):
        counts = self._switches.port_counts[self.id, number]
        return struct.pack("!I20xQQ72x", number, counts["received"], counts["sent"])


def decode_rule(dpid, flow_mod):
    """Read a rule from a flow-mod that the framework has parsed."""
    rule = Rule(RuleKey(dpid, flow_mod.priority, tuple(sorted(flow_mod.match.items()))), flow_mod.cookie)
    for instruction in flow_mod.instructions:
        if isinstance(instruction, parser.OFPInstructionMeter):
            rule = rule._replace(meter=instruction.meter_id)
            continue
        for action in instruction.actions:
            if isinstance(action, parser.OFPActionSetField):
                rule = rule._replace(label=action.value)
            elif isinstance(action, parser.OFPActionOutput):
                rule = rule._replace(output=action.port)
            elif isinstance(action, parser.NXActionResubmitTable):
                rule = rule._replace(output=HAND_BACK)
    return rule


def flow_stats_of(flow_mod, seconds=0, packets=0):
    """Return the entry of a flow statistics reply for the rule that a flow-mod adds."""
    flow_mod.serialize()
    match_and_instructions = bytes(flow_mod.buf[48:])
    head = struct.pack("!H2xI4x", 48 + len(match_and_instructions), seconds)
    settings = struct.pack("!HHH6xQ", flow_mod.priority, flow_mod.idle_timeout, flow_mod.hard_timeout, flow_mod.cookie)
    return head + settings + struct.pack("!QQ", packets, packets * PACKET_SIZE) + match_and_instructions


@cache
def flow_stats(rule):
    """Return a rule's entry in a flow statistics reply."""
    return flow_stats_of(encode(FakeDatapath, Change("add", rule)))


def meter_config(meter, flags=METER_FLAGS):
    """Return a meter's entry in a meter configuration reply."""
    return struct.pack("!HHIHHII4x", 24, flags, meter.key[1], ofp.OFPMBT_DROP, 16, meter.rate, meter.burst)
