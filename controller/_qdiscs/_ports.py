"""Reads the qdiscs of the switches' ports, and gives each port the shape of its link."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Set
from contextlib import closing
from functools import cached_property
from pathlib import Path

from fairmeter._errors import PrerequisiteError, RunError
from fairmeter.controller._intent import PortShape, Shaping
from fairmeter.controller._qdiscs._installer import split_by_device
from fairmeter.controller._qdiscs._shaping import (
    LINK_QDISC,
    adjust_commands,
    build_commands,
    has_label_filters,
    is_complete_tree,
    is_fairmeter_tree,
    reset_filter_commands,
)
from fairmeter.system import ip, tc

_CAP_NET_ADMIN = 1 << 12


class QdiscSnapshot:
    """The interfaces in our network namespace, and their qdiscs. Each is read once, when it is first needed."""

    @cached_property
    def macs(self) -> dict[str, str | None]:
        """Each device's MAC address."""
        return {link["ifname"]: link.get("address") for link in ip.query("link")}

    @cached_property
    def qdiscs(self) -> dict[str, list[tc.Qdisc]]:
        """The qdiscs of each device that has more than the kernel's default, root first."""
        return tc.egress_qdiscs()

    @cached_property
    def outdated(self) -> set[str]:
        """The devices with our qdiscs whose filters are missing, or are those of an earlier version."""
        devices = [device for device, qdiscs in self.qdiscs.items() if is_fairmeter_tree(qdiscs)]
        commands = []
        for device in devices:
            commands += [f"qdisc show dev {device}", f"filter show dev {device} parent {LINK_QDISC:x}:"]
        sections = split_by_device(tc.batch(commands), len(devices))
        return {device for device, text in zip(devices, sections, strict=True) if not has_label_filters(text)}

    def foreign_kind(self, device: str) -> str | None:
        """Return the kind of a device's root qdisc, if someone else made it."""
        qdiscs = self.qdiscs.get(device)
        if not qdiscs or is_fairmeter_tree(qdiscs):
            return None
        return str(qdiscs[0]["kind"])

    def clear(self, devices: Collection[str]) -> list[str]:
        """Remove our qdiscs from some devices, and return the names of those that had any."""
        cleared = sorted({device for device in devices if is_fairmeter_tree(self.qdiscs.get(device, []))})
        if cleared:
            tc.batch(f"qdisc del dev {device} root" for device in cleared)
        return cleared


class PortShaper:
    """Keeps the ports at their shapes, by `tc` commands that it gives to `run`.

    A complete tree is adjusted in place, so neither a new capacity nor a new controller loses a packet or a counter.

    Attributes:
        shaped: the shape that each device was last given.
        foreign: the devices that are not shaped because they have someone else's qdisc, each with its kind.
    """

    def __init__(self, run: Callable[[list[str]], None]) -> None:
        self.shaped: dict[str, PortShape] = {}
        self.foreign: dict[str, str] = {}
        self._run = run

    def forget(self) -> None:
        """Make the next `reconcile` read every port."""
        self.shaped = {}

    def reconcile(self, shaping: Shaping, snapshot: QdiscSnapshot, dirty: Set[str] = frozenset()) -> set[str]:
        """Shape the ports, and repair the `dirty` devices. Return the devices whose flows' queues must be read again.

        A device that does not exist is skipped.
        """
        previous = self.shaped
        self.shaped = {}  # and so it stays if `tc` fails
        self.foreign = {}
        shaped, commands, stale = {}, [], set()
        for shape in shaping.ports.values():
            device = shape.device
            old = None if device in dirty else previous.get(device)
            if old and bool(old.impairment) == bool(shape.impairment):
                if old != shape:
                    commands += adjust_commands(shape)
            elif device not in snapshot.macs:
                continue
            elif device not in shaping.take_over and (kind := snapshot.foreign_kind(device)):
                self.foreign[device] = kind
                continue
            else:
                commands += _repair_commands(shape, snapshot, dirty=device in dirty)
                stale.add(device)
            shaped[device] = shape
        if commands:
            self._run(commands)
        self.shaped = shaped
        return stale


def _repair_commands(shape: PortShape, snapshot: QdiscSnapshot, *, dirty: bool) -> Iterable[str]:
    if not is_complete_tree(snapshot.qdiscs.get(shape.device, []), shape):
        return build_commands(shape)
    if dirty or shape.device in snapshot.outdated:
        return [*reset_filter_commands(shape.device), *adjust_commands(shape)]
    return adjust_commands(shape)


def shape_ports(shaping: Shaping) -> None:
    """Do the controller's shaping of the links once, for a caller whose controller is not running."""
    with closing(tc.Tc()) as process:
        shaper = PortShaper(process.run)
        shaper.reconcile(shaping, QdiscSnapshot())
    if shaper.foreign:
        raise RunError(f"someone has replaced the queues of {min(shaper.foreign)}")


def require_net_admin(purpose: str, alternative: str | None = None) -> None:
    """Raise `PrerequisiteError` unless this process, and the `tc` that it starts, may change qdiscs.

    The error names the `purpose`, and an `alternative` that the user has.
    """
    lines = Path("/proc/self/status").read_text().splitlines()
    status = {name: value.split() for name, _, value in (line.partition(":") for line in lines)}
    is_root = status["Uid"][1] == "0"  # the effective id
    inherited = status["CapEff" if is_root else "CapAmb"][0]
    if not int(inherited, 16) & _CAP_NET_ADMIN:
        message = (
            f"{purpose} needs the right to change queues (CAP_NET_ADMIN): run it as root, or give its "
            "systemd unit AmbientCapabilities=CAP_NET_ADMIN"
        )
        raise PrerequisiteError(f"{message}. Or {alternative}" if alternative else message)
