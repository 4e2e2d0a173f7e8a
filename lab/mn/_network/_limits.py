"""Limits that the user has set with `tc` or in Open vSwitch. Our shaper takes their place, at their values.

What was found is kept on Mininet's interface, since the queue that told of it is then gone.
"""

from __future__ import annotations

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from fairmeter.controller._queues import OTHER_QUEUE, SIGNATURE
from fairmeter.lab.mn._network._database import Database, Row, namespace_of
from fairmeter.lab.mn._topologies import link_rates, netem_seconds
from fairmeter.system.programs import execute

_STANDS_FOR = "fairmeter-stands-for"  # in our QoS record, the id of the user's
_TOP_CLASS = re.compile(r"^class \w+ \S+ (?:root|parent \w+: ).*\b(?:ceil|ul .* m2) ([\d.]+)([KMG]?)bit", re.MULTILINE)
_MBPS = {"": 1e-6, "K": 1e-3, "M": 1.0, "G": 1e3}


class Limit(NamedTuple):
    """Values in place of an interface's parameters, and what the user is told of them."""

    values: Mapping[str, Any] = {}
    notes: tuple[str, ...] = ()


def read_limits(ends: Sequence[Any], database: Database) -> tuple[dict[Any, Limit], bool]:
    """The limit of each interface, and whether all of them have our shaper."""
    queues: defaultdict[tuple[int | None, str], list[Row]] = defaultdict(list)
    for pid in {namespace_of(end.node) for end in ends}:
        for queue in _queues(pid):
            queues[pid, queue["dev"]].append(queue)
    limits, all_ours = {}, True
    for end in ends:
        own = queues[namespace_of(end.node), end.name]
        on_bridge = not end.node.inNamespace and end.name in database.ports
        if not any(map(_is_our_root, own)):
            all_ours = False
            by_vswitchd = on_bridge and _qos_of(end, database).get("type", "linux-noop") != "linux-noop"
            end.fairmeter_limit = Limit() if by_vswitchd else _from_tc(end, own)
        limits[end] = getattr(end, "fairmeter_limit", Limit())
        if on_bridge:
            limits[end] = _with_database(end, limits[end], database)
    return limits, all_ours


def has_our_shaper(end: Any) -> bool:
    """Whether an interface's queues are fairmeter's."""
    return any(_is_our_root(queue) for queue in _queues(namespace_of(end.node)) if queue["dev"] == end.name)


def _queues(pid: int | None) -> list[Row]:
    listed = json.loads(execute("tc", "-json", "qdisc", "show", pid=pid))
    return [queue for queue in listed if queue["kind"] not in ("ingress", "clsact")]


def _is_our_root(queue: Row) -> bool:
    """A netem that the user has changed in place has lost its long `limit`."""
    options = queue.get("options", {})
    is_our_netem = queue["handle"] == "2:" and options.get("limit") == 1_000_000
    return bool(queue.get("root")) and (is_our_netem or options.get("r2q") == SIGNATURE)


def _from_tc(end: Any, queues: Sequence[Row]) -> Limit:
    """What an interface's queues do, beyond what Mininet was asked for."""
    queues = [queue for queue in queues if queue["handle"] != "0:"]  # the kernel's default
    if not queues:
        return Limit()
    if any(queue["handle"] == f"{OTHER_QUEUE:x}:" for queue in queues) and queues[0]["handle"] == "2:":
        queues = queues[:1]  # our netem was changed in place, and the rest is still ours
    values: dict[str, Any] = {}
    words = []
    rate = min((_rate(end, queue) for queue in queues), default=math.inf)
    if rate < math.inf and not any(math.isclose(rate, bw, rel_tol=0.01) for bw in link_rates([end.params])):
        values["bw"] = rate
        words.append(f"a capacity of {rate:g} Mbit/s")
    for options in (queue["options"] for queue in queues if queue["kind"] == "netem"):
        for key in ("delay", "jitter"):
            seconds = options.get("delay", {}).get(key, 0)
            if not math.isclose(seconds, netem_seconds(end.params.get(key)), rel_tol=0.01, abs_tol=2e-6):
                values[key] = f"{seconds * 1000:g}ms"
                words.append(f"a {key} of {values[key]}")
        loss = round(100 * options.get("loss-random", {}).get("loss", 0), 4)
        if not math.isclose(loss, float(end.params.get("loss") or 0), rel_tol=0.01):
            values["loss"] = loss
            words.append(f"a loss of {loss:g}%")
    if not words and all(queue["handle"] in ("5:", "6:", "10:") for queue in queues):  # Mininet's own
        return Limit()
    kinds = " and ".join(dict.fromkeys(queue["kind"] for queue in queues))
    kept = f"it is taken as {' and '.join(words)}, and " if words else ""
    return Limit(values, (f"{end} has your own tc {kinds}: {kept}fairmeter's queues replace it",))


def _rate(end: Any, queue: Row) -> float:
    options = queue.get("options", {})
    match queue["kind"]:
        case "htb" | "hfsc":  # `tc` gives no JSON for their classes
            classes = execute("tc", "class", "show", "dev", end.name, pid=namespace_of(end.node))
            return sum(float(number) * _MBPS[prefix] for number, prefix in _TOP_CLASS.findall(classes)) or math.inf
        case "netem":
            bytes_a_second = options.get("rate", {}).get("rate")
        case _:
            bytes_a_second = options.get("rate", options.get("bandwidth"))
    return bytes_a_second / 125_000 if isinstance(bytes_a_second, int) and bytes_a_second else math.inf


def _qos_of(end: Any, database: Database) -> Row:
    return database.qos.get(str(database.ports[end.name]["qos"]), {})


def _with_database(end: Any, limit: Limit, database: Database) -> Limit:
    qos = _qos_of(end, database)
    qos = database.qos.get(qos.get("external_ids", {}).get(_STANDS_FOR), qos)
    rates, notes = [], list(limit.notes)
    if qos and qos["type"] != "linux-noop":
        most = qos["other_config"].get("max-rate", "")
        rates += [int(most) / 1e6] if most.isdecimal() and int(most) else []
        kept = f"it is taken as a capacity of {rates[0]:g} Mbit/s, and " if rates else ""
        replaced = "it and its queues" if qos["queues"] else "it"
        notes.append(
            f"{end} has your own {qos['type']} QoS: {kept}fairmeter's queues replace {replaced} while attached"
        )
    if policed := database.interfaces.get(end.name, {}).get("ingress_policing_rate", 0) / 1000:
        rates.append(policed)
        notes.append(f"{end} has your own ingress policing, which is taken as a capacity of {policed:g} Mbit/s")
    if not rates:
        return Limit(limit.values, tuple(notes))
    return Limit({**limit.values, "bw": min(*rates, limit.values.get("bw", math.inf))}, tuple(notes))


def set_qos_aside(ends: Iterable[Any], database: Database) -> None:
    """Give ports a QoS record that does nothing, or Open vSwitch would rewrite our classes at each change."""
    for end in ends:
        if end.name in database.ports and (qos := _qos_of(end, database)) and qos["type"] != "linux-noop":
            record = "--id=@ours", "create", "QoS", "type=linux-noop", f"external_ids:{_STANDS_FOR}={qos['_uuid']}"
            execute("ovs-vsctl", "--", *record, "--", "set", "Port", end.name, "qos=@ours")


def restore_qos(ends: Iterable[Any], database: Database) -> None:
    """Undo `set_qos_aside`."""
    for end in ends:
        ours = _qos_of(end, database) if end.name in database.ports else {}
        if theirs := ours.get("external_ids", {}).get(_STANDS_FOR):
            restored = f"qos={theirs if theirs in database.qos else '[]'}"
            execute("ovs-vsctl", "set", "Port", end.name, restored, "--", "destroy", "QoS", ours["_uuid"])
