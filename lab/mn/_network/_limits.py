"""Limits that the user has set with `tc` or in Open vSwitch: reading them, and giving them back.

Our qdiscs take their place, at their values. A qdisc that we have replaced can no longer be read, so what was read of
it is kept for as long as its interface lives, also from one `attach` to the next.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from fairmeter._errors import RunError
from fairmeter._units import BYTES_PER_MBIT
from fairmeter.controller._qdiscs._shaping import BEST_EFFORT_QUEUE, is_fairmeter_tree
from fairmeter.lab.mn._network._database import Database, Row
from fairmeter.lab.mn._topologies._convert import link_rates, netem_seconds
from fairmeter.system import tc
from fairmeter.system.ovs import vsctl

_REPLACED_QOS = "fairmeter-stands-for"  # the key, in our QoS record, of the id of the user's
_NO_QOS = "linux-noop"
_TCLINK_HANDLES = "5:", "6:", "10:"
_TCLINK_RATE_KEYS = "bw", "speedup", "use_hfsc", "use_tbf", "latency_ms", "enable_ecn", "enable_red"
_TCLINK_DELAY_KEYS = "delay", "jitter", "loss", "max_queue_size"
_TOP_CLASS = re.compile(r"^class \w+ \S+ (?:root|parent \w+: ).*\b(?:ceil|ul .* m2) ([\d.]+[KMG]?bit)", re.MULTILINE)
_TOLERANCE = 0.01  # `tc` rounds, so values this near to Mininet's parameters are taken to be those
_TIME_TOLERANCE = 2e-6  # seconds


class Limit(NamedTuple):
    """The `values` that hold in place of a Mininet interface's parameters, and what the user is told of them."""

    values: Mapping[str, Any] = {}
    notes: tuple[str, ...] = ()


class UserQdiscs(NamedTuple):
    """The qdiscs that a user gave an interface, root first, their `rate` in Mbit/s, and the limit that they set."""

    qdiscs: Sequence[tc.Qdisc]
    rate: float
    limit: Limit

    def shapes_to(self, capacity: float | None) -> bool:
        """Return whether they give a link its capacity, which is None for no limit."""
        return math.isclose(self.rate, capacity or math.inf, rel_tol=_TOLERANCE)


user_qdiscs: WeakKeyDictionary[Any, UserQdiscs] = WeakKeyDictionary()
"""What was last read of the user's qdiscs, by Mininet's interface."""


def namespace_of(interface: Any) -> int | None:
    """Return the process that holds an interface's network namespace; None for Mininet's own."""
    return int(interface.node.pid) if interface.node.inNamespace else None


def read_limits(interfaces: Sequence[Any], database: Database) -> tuple[dict[Any, Limit], frozenset[Any]]:
    """Return the limit of each interface, and the interfaces that have our qdiscs."""
    by_namespace = {pid: tc.egress_qdiscs(pid=pid) for pid in set(map(namespace_of, interfaces))}
    limits, shaped = {}, set()
    for interface in interfaces:
        qdiscs = by_namespace[namespace_of(interface)].get(interface.name, [])
        on_bridge = not interface.node.inNamespace and interface.name in database.ports
        if is_fairmeter_tree(qdiscs):
            shaped.add(interface)
        else:
            user_qdiscs.pop(interface, None)
            made_by_ovs = on_bridge and _is_active(database.qos_of(interface.name))
            found = None if made_by_ovs else _interpret(interface, qdiscs)
            if found:
                user_qdiscs[interface] = found
        limit = user_qdiscs[interface].limit if interface in user_qdiscs else Limit()
        limits[interface] = _add_ovs_limits(interface.name, limit, database) if on_bridge else limit
    return limits, frozenset(shaped)


def _interpret(interface: Any, qdiscs: Sequence[tc.Qdisc]) -> UserQdiscs | None:
    """Return what an interface's qdiscs do beyond its parameters. None if it has none, or only Mininet's."""
    if not qdiscs:
        return None
    if qdiscs[0]["kind"] == "netem" and any(qdisc["handle"] == f"{BEST_EFFORT_QUEUE:x}:" for qdisc in qdiscs):
        qdiscs = qdiscs[:1]  # our netem was changed in place, and the rest is still ours
    values: dict[str, Any] = {}
    phrases = []
    rate = min(_rate(interface, qdisc) for qdisc in qdiscs)
    is_stated = any(math.isclose(rate, bw, rel_tol=_TOLERANCE) for bw in link_rates([interface.params]))
    if rate < math.inf and not is_stated:
        values["bw"] = rate
        phrases.append(f"a capacity of {rate:g} Mbit/s")
    for options in (qdisc["options"] for qdisc in qdiscs if qdisc["kind"] == "netem"):
        for key in ("delay", "jitter"):
            seconds = options.get("delay", {}).get(key, 0)
            stated = netem_seconds(interface.params.get(key))
            if not math.isclose(seconds, stated, rel_tol=_TOLERANCE, abs_tol=_TIME_TOLERANCE):
                values[key] = f"{seconds * 1000:g}ms"
                phrases.append(f"a {key} of {values[key]}")
        loss = _netem_loss(options)
        if not math.isclose(loss, float(interface.params.get("loss") or 0), rel_tol=_TOLERANCE):
            values["loss"] = loss
            phrases.append(f"a loss of {loss:g}%")
    if not values and all(qdisc["handle"] in _TCLINK_HANDLES for qdisc in qdiscs):
        return None
    kinds = " and ".join(dict.fromkeys(qdisc["kind"] for qdisc in qdiscs))
    taken = f"it is taken as {' and '.join(phrases)}, and " if phrases else ""
    note = f"{interface} has your own tc {kinds}: {taken}fairmeter's queues replace it"
    if interface.node.inNamespace:
        note += " during measurements, or if its rate is not the link's"
    return UserQdiscs(qdiscs, rate, Limit(values, (note,)))


def _netem_loss(options: Mapping[str, Any]) -> float:
    """Return a netem's random loss, in percent."""
    return round(100 * float(options.get("loss-random", {}).get("loss", 0)), 4)


def _rate(interface: Any, qdisc: tc.Qdisc) -> float:
    """Return the rate to which a qdisc shapes, in Mbit/s; infinite if it does not."""
    options = qdisc.get("options", {})
    if qdisc["kind"] in ("htb", "hfsc"):  # `tc` prints no JSON for their classes
        classes = tc.batch([f"class show dev {interface.name}"], pid=namespace_of(interface))
        total = sum(map(tc.parse_rate, _TOP_CLASS.findall(classes)))
        return total if total else math.inf
    if qdisc["kind"] == "netem":
        byte_rate = options.get("rate", {}).get("rate")
    else:
        byte_rate = options.get("rate", options.get("bandwidth"))
    if isinstance(byte_rate, int) and byte_rate:
        return byte_rate / BYTES_PER_MBIT
    return math.inf


def restore_qdiscs(interface: Any) -> None:
    """Replace an interface's qdiscs by those that it would have without us: the user's, or else TCLink's.

    The kernel's report of tbf and netem is enough to make them again. Any other comes back as TCLink's, at its limit.
    """
    found = user_qdiscs.get(interface)
    if found and all(qdisc["kind"] in ("tbf", "netem") for qdisc in found.qdiscs):
        commands = [add_command(interface.name, qdisc) for qdisc in found.qdiscs]
    else:
        commands = tclink_commands(interface, found.limit.values if found else {})
    with suppress(RunError):  # it may have no root, and the kernel may lack what Mininet asked for
        tc.batch([f"qdisc del dev {interface} root", *commands], pid=namespace_of(interface), keep_going=True)


def give_back(interfaces: Iterable[Any]) -> None:
    """Restore the qdiscs of some interfaces, except where the user has added new ones since."""
    for interface in interfaces:
        with suppress(RunError):  # its host may have gone
            qdiscs = tc.egress_qdiscs(pid=namespace_of(interface)).get(interface.name, [])
            if not qdiscs or is_fairmeter_tree(qdiscs):
                restore_qdiscs(interface)


def add_command(device: str, qdisc: tc.Qdisc) -> str:
    """Return the command that adds a tbf or a netem like the one that the kernel described."""
    options = qdisc["options"]
    if qdisc["kind"] == "tbf":
        length = f"latency {options['lat']}us" if "lat" in options else f"limit {options['limit']}"
        arguments = f"rate {options['rate']}bps burst {options['burst']} {length}"
    else:
        times = options.get("delay", {})
        delay, jitter = (round(times.get(key, 0) * 1e6) for key in ("delay", "jitter"))
        arguments = f"limit {options['limit']} delay {delay}us {jitter}us loss {_netem_loss(options):f}%"
        if "rate" in options:
            arguments += f" rate {options['rate']['rate']}bps"
    parent = "root" if qdisc.get("root") else f"parent {qdisc['parent']}"
    return f"qdisc add dev {device} {parent} handle {qdisc['handle']} {qdisc['kind']} {arguments}"


def tclink_commands(interface: Any, overrides: Mapping[str, Any]) -> list[str]:
    """Return the commands with which TCLink would shape an interface, with some parameters overridden."""
    from mininet.link import TCIntf

    params = {**interface.params, **overrides} if isinstance(interface, TCIntf) else overrides
    template = TCIntf.__new__(TCIntf)  # its methods need no more than a node
    template.node = interface.node
    rate_lines, parent = template.bwCmds(**{key: params[key] for key in _TCLINK_RATE_KEYS if key in params})
    delay_lines, _ = template.delayCmds(parent, **{key: params.get(key) for key in _TCLINK_DELAY_KEYS})
    return [line % ("", interface) for line in (*rate_lines, *delay_lines)]


def _is_active(qos: Row) -> bool:
    return bool(qos) and qos["type"] != _NO_QOS


def _add_ovs_limits(port: str, limit: Limit, database: Database) -> Limit:
    """Lower a limit to the port's QoS rate and to its ingress policing, if it has either."""
    qos = database.qos_of(port)
    qos = database.qos.get(qos.get("external_ids", {}).get(_REPLACED_QOS), qos)
    rates, notes = [], list(limit.notes)
    if _is_active(qos):
        max_rate = qos["other_config"].get("max-rate", "")
        taken = ""
        if max_rate.isdecimal() and int(max_rate):
            rates.append(int(max_rate) / 1e6)
            taken = f"it is taken as a capacity of {rates[0]:g} Mbit/s, and "
        replaced = "it and its queues" if qos["queues"] else "it"
        notes.append(
            f"{port} has your own {qos['type']} QoS: {taken}fairmeter's queues replace {replaced} while attached"
        )
    policed = database.interfaces.get(port, {}).get("ingress_policing_rate", 0) / 1000
    if policed:
        rates.append(policed)
        notes.append(f"{port} has your own ingress policing, which is taken as a capacity of {policed:g} Mbit/s")
    values = dict(limit.values)
    if rates:
        values["bw"] = min(*rates, values.get("bw", math.inf))
    return Limit(values, tuple(notes))


def set_qos_aside(ports: Iterable[str], database: Database) -> None:
    """Give ports a QoS record that does nothing, or Open vSwitch would rewrite our classes at each change."""
    for port in ports:
        qos = database.qos_of(port)
        if _is_active(qos):
            record = "--id=@noop", "create", "QoS", f"type={_NO_QOS}", f"external_ids:{_REPLACED_QOS}={qos['_uuid']}"
            vsctl("--", *record, "--", "set", "Port", port, "qos=@noop")


def restore_qos(ports: Iterable[str], database: Database) -> None:
    """Undo `set_qos_aside`."""
    for port in ports:
        noop = database.qos_of(port)
        original = noop.get("external_ids", {}).get(_REPLACED_QOS)
        if original:
            value = original if original in database.qos else "[]"
            vsctl("set", "Port", port, f"qos={value}", "--", "destroy", "QoS", noop["_uuid"])
