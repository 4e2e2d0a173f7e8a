"""Reads the controller's configuration file."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

from fairmeter._errors import InputError
from fairmeter._model import Host, Link, Network
from fairmeter._policies import is_policy_file, make_allocator, suggest
from fairmeter.controller._listener import Listener
from fairmeter.controller._queues import UNLIMITED, require_right
from fairmeter.controller._rules import Attachment, Fabric, Port
from fairmeter.controller.service._schema import ConfigEntry, HttpEntry, OpenFlowEntry, PolicySpec, validate
from fairmeter.topos._input import Document, Place, parse_json, parse_yaml, read_text

_TOKEN = re.compile(rb"[!-~]{16,1024}")


@dataclass(frozen=True)
class Config:
    """A checked configuration. Its flows are checked later, together with the stored ones."""

    document: Document = field(repr=False)
    entry: ConfigEntry
    network: Network
    fabric: Fabric
    policy: PolicySpec
    openflow: Listener
    http: Listener
    token: bytes | None = field(repr=False)
    state: Path

    def require_rights(self) -> None:
        """Raise `PrerequisiteError` unless this process may enforce it."""
        if self.entry.enforce != "meter":
            require_right(f"enforce: {self.entry.enforce}")

    @property
    def warnings(self) -> list[str]:
        """What is allowed but unsafe."""
        risks = (
            (self.openflow, "OpenFlow", "whoever reaches it can pose as a switch"),
            (self.http, "HTTP", "the token crosses the network in the clear"),
        )
        return [
            f"{protocol} listens on {listener} without TLS, so {risk}"
            for listener, protocol, risk in risks
            if not (listener.is_loopback or listener.certificate)
        ]


def load_config(path: Path) -> Config:
    """Read and check a configuration. The paths in it lead from its folder."""
    document = (parse_json if path.suffix.lower() == ".json" else parse_yaml)(read_text(path), str(path))
    if not isinstance(document.data, dict) or "topology" in document.data:
        raise document.error((), "a controller's configuration is a mapping with the keys switches, links and hosts")
    entry = validate(ConfigEntry, document)
    network, fabric = wiring(document, entry)
    openflow, http = _listener(document, "openflow", entry.openflow), _listener(document, "http", entry.http)
    token = _token(document, entry.http.token_file) if entry.http.token_file else None
    if not (token or http.is_loopback):
        raise document.error(("http", "listen"), f"{http.host} is not a loopback address, so http needs a token_file")
    state = _beside(document, entry.state or f"{path.stem}.state")
    return Config(document, entry, network, fabric, _policy(document, entry), openflow, http, token, state)


def _beside(document: Document, name: str) -> Path:
    return Path(os.path.abspath(document.folder / os.path.expanduser(name)))


def _listener(document: Document, key: str, entry: OpenFlowEntry | HttpEntry) -> Listener:
    files = {role: str(_beside(document, name)) for role, name in entry.tls or ()}
    listener = Listener(*entry.listen, files.get("certificate"), files.get("key"), files.get("ca"))
    try:
        listener.tls()
    except InputError as error:
        raise document.error((key, "tls"), error) from None
    return listener


def _token(document: Document, name: str) -> bytes:
    """No message quotes `name`, which may be the token itself, put there by mistake."""
    place = ("http", "token_file")
    try:
        with _beside(document, name).open("rb") as file:
            token = file.read(2048).strip()
    except OSError as error:
        raise document.error(place, f"cannot read that file: {error.strerror}") from None
    if not _TOKEN.fullmatch(token):
        raise document.error(place, "the file must hold one word of 16 to 1024 ASCII characters")
    return token


def _policy(document: Document, entry: ConfigEntry) -> PolicySpec:
    def located(policy: str) -> str:
        return str(_beside(document, policy)) if is_policy_file(policy) else policy

    for policy, options in {entry.policy: {}, **entry.options}.items():
        try:
            make_allocator(located(policy), options)
        except InputError as error:
            prefix = f"options.{located(policy)}."
            if str(error).startswith(prefix):
                option, _, cause = str(error).removeprefix(prefix).partition(": ")
                raise document.error(("options", policy, *option.split(".")), cause) from None
            raise document.error(("policy",) if policy == entry.policy else ("options", policy), error) from None
    return PolicySpec(name=located(entry.policy), options=entry.options.get(entry.policy, {}))


def wiring(document: Document, entry: ConfigEntry) -> tuple[Network, Fabric]:
    """The network that a configuration describes, and how it is plugged together."""
    owners: dict[Hashable, str] = {}
    dpids = {switch.name: switch.dpid for switch in entry.switches}

    def claim(what: str, owner: str, place: Place) -> None:
        if what in owners:
            raise document.error(place, f"{what} already belongs to {owners[what]}")
        owners[what] = owner

    def plug(switch: str, port: int, owner: str, place: Place, keys: tuple[str, str]) -> Port:
        if switch not in dpids:
            raise document.error((*place, keys[0]), f"no switch is called {switch}; {suggest(switch, dpids)}")
        claim(f"port {port} of {switch}", owner, (*place, keys[1]))
        return dpids[switch], port

    if not dpids:
        raise document.error(("switches",), "must not be empty")
    for number, switch in enumerate(entry.switches):
        claim(f"the name {switch.name}", "a switch", ("switches", number, "name"))
        claim(f"the datapath id {switch.dpid:016x}", switch.name, ("switches", number, "dpid"))
    ports = []
    for number, link in enumerate(entry.links):
        place, owner = ("links", number), f"the link {link.src} - {link.dst}"
        if link.src == link.dst:
            raise document.error((*place, "to"), "a link must join two switches")
        ports.append(plug(link.src, link.from_port, owner, place, ("from", "from_port")))
        ports.append(plug(link.dst, link.to_port, owner, place, ("to", "to_port")))
    for number, host in enumerate(entry.hosts):
        place = ("hosts", number)
        claim(f"the name {host.name}", "a host", (*place, "name"))
        plug(host.switch, host.port, host.name, place, ("switch", "port"))
        for prefix in host.addresses:
            claim(str(prefix), host.name, (*place, "addresses"))
        for one, other in combinations(host.addresses, 2):
            if one.version == other.version and one.overlaps(other):
                raise document.error((*place, "addresses"), f"{one} and {other} overlap; keep the wider one")
    capacities = {("links", number): link.capacity for number, link in enumerate(entry.links)}
    capacities |= {("hosts", number): host.capacity or 0 for number, host in enumerate(entry.hosts)}
    for place, capacity in capacities.items():
        if capacity > UNLIMITED and entry.enforce != "meter":
            raise document.error((*place, "capacity"), "queues shape up to 10 Gbit/s; use enforce: meter")
    network = Network(
        tuple(Link(link.src, link.dst, link.capacity, link.delay, link.directed) for link in entry.links),
        tuple(Host(host.name, host.switch, host.capacity) for host in entry.hosts),
        tuple(dpids),
    )
    attachments = {
        host.name: Attachment(host.switch, host.port, tuple(host.addresses), host.mac) for host in entry.hosts
    }
    return network, Fabric(dpids, tuple(ports), attachments, forwarding=entry.forwarding)
