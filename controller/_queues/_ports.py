"""Finds the devices behind the switches' ports and, where nobody else has, gives them their capacities."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from fairmeter._errors import PrerequisiteError
from fairmeter.controller._queues._shaping import SIGNATURE, SUBFLOW_QDISC, Shaper, label_commands
from fairmeter.system.programs import execute

_NET_ADMIN = 1 << 12


class Device(NamedTuple):
    """A port's interface, as its switch describes it."""

    name: str
    mac: str


class QdiscSnapshot:
    """This machine's interfaces and their queues, at one moment."""

    def __init__(self) -> None:
        self._macs = {each["ifname"]: each.get("address") for each in json.loads(execute("ip", "-json", "link"))}
        qdiscs = json.loads(execute("tc", "-json", "qdisc", "show"))
        self._roots = {each["dev"]: each for each in qdiscs if each.get("root")}
        self.shaped = {
            each["dev"] for each in qdiscs if each["handle"] == f"{SUBFLOW_QDISC:x}:"
        }  # ready for flows' queues
        # Those that a standalone controller shaped.
        self.ours = {name for name, root in self._roots.items() if root.get("options", {}).get("r2q") == SIGNATURE}

    def reaches(self, device: Device) -> bool:
        """Whether a port's interface is here, and not another of the same name."""
        return self._macs.get(device.name) == device.mac

    def is_bare(self, name: str) -> bool:
        """Whether a device has only the kernel's own queue, which has no handle."""
        return name in self._macs and self._roots.get(name, {}).get("handle", "0:") == "0:"

    def foreign_queue(self, name: str) -> str | None:
        """The kind of a device's queue, if someone else made it."""
        root = self._roots.get(name)
        return str(root["kind"]) if root and root["handle"] != "0:" and name not in self.ours else None

    def shape(self, capacities: Mapping[str, float], shaper: Shaper) -> None:
        """Give devices that are bare or ours their capacities."""
        commands = []
        for name, capacity in capacities.items():
            if name in self.ours and name in self.shaped:
                commands += shaper.capacity(name, capacity)
            else:
                commands += [f"qdisc del dev {name} root"] * (name in self.ours) + shaper.port(name, capacity)
        _run(commands)
        self.shaped |= capacities.keys()

    def reset(self, names: Collection[str], *, whole: bool) -> None:
        """Undo what is unknown of some devices: remove the `whole` of our queues, or else the flows' filters.

        The flows' classes are set again anyway once they have been read.
        """
        if whole:
            for name in self.clear(names):
                self.ours.remove(name)
                del self._roots[name]
        else:
            for name in self.shaped.intersection(names):
                _run(
                    [
                        *(f"filter del dev {name} parent {parent:x}:" for parent in (SUBFLOW_QDISC, 1)),
                        *label_commands(name),
                    ]
                )

    def restore(self, capacities: Mapping[str, float], commands: Callable[[str, float], list[str]]) -> None:
        """Shape those of some devices that are bare, with a lab's `commands`."""
        for name in filter(self.is_bare, capacities):
            _run(commands(name, capacities[name]))
            self.shaped.add(name)

    def clear(self, names: Collection[str]) -> list[str]:
        """Remove our queues from some devices. Returns those that had any."""
        cleared = sorted(self.ours.intersection(names))
        _run([f"qdisc del dev {name} root" for name in cleared])
        self.shaped -= set(cleared)
        return cleared


def require_right(purpose: str) -> None:
    """Raise `PrerequisiteError` unless this process, and the `tc` that it starts, may make queues."""
    masks = dict(re.findall(r"(?m)^(Cap\w+|Uid):\s+(?:\d+\t)?(\w+)", Path("/proc/self/status").read_text()))
    if not int(masks["CapEff" if masks["Uid"] == "0" else "CapAmb"], 16) & _NET_ADMIN:
        raise PrerequisiteError(
            f"{purpose} needs the right to change queues (CAP_NET_ADMIN): run it as root, or give its "
            "systemd unit AmbientCapabilities=CAP_NET_ADMIN"
        )


def _run(commands: list[str]) -> None:
    if commands:
        execute("tc", "-batch", "-", stdin="\n".join([*commands, ""]))
