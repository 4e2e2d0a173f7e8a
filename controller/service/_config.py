"""Reads the controller's configuration file, and checks its switches, links and hosts against each other."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path

from fairmeter._errors import AllocationError, InputError, Place
from fairmeter._model import Host, Link, Network
from fairmeter._policy import is_policy_file, suggest
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._policy_process import PolicyProcess
from fairmeter.controller._qdiscs._ports import require_net_admin
from fairmeter.controller._qdiscs._shaping import UNLIMITED
from fairmeter.controller._rules._fabric import Attachment, Fabric
from fairmeter.controller.service._schema import ConfigFile, HttpConfig, OpenFlowConfig, PolicySpec, validate
from fairmeter.controller.service._token import read_token
from fairmeter.topos._input._documents import Document, parse_json, parse_yaml
from fairmeter.topos._input._files import read_text

STATE_SUFFIX = ".state"  # of the store's default folder


@dataclass(frozen=True)
class Config:
    """A checked configuration. Its flows are checked later, together with the stored ones.

    `file` holds the values as they were written, and `document` finds their lines for errors. `token` is the one
    that the file names, if any. `state` is the store's folder.
    """

    document: Document = field(repr=False)
    file: ConfigFile
    network: Network
    fabric: Fabric
    policy: PolicySpec
    openflow: ListenAddress
    http: ListenAddress
    token: bytes | None = field(repr=False)
    state: Path

    def require_privileges(self) -> None:
        """Raise `PrerequisiteError` if it asks for queues, and this process may not make them."""
        if self.file.enforce != "meter":
            alternative = "set enforce: meter, which needs no privilege but leaves flows unprotected from other traffic"
            require_net_admin(f"enforce: {self.file.enforce}", alternative)

    @property
    def needs_own_token(self) -> bool:
        """Whether the controller has to make the token for writes."""
        return self.token is None and self.file.http.require_token

    @property
    def warnings(self) -> list[str]:
        """What is allowed but unsafe."""
        risks = (
            (self.openflow, "OpenFlow", "whoever reaches it can pose as a switch"),
            (self.http, "HTTP", "the token crosses the network in the clear"),
        )
        warnings = [
            f"{protocol} listens on {listener} without TLS, so {risk}"
            for listener, protocol, risk in risks
            if not listener.is_loopback and not listener.certificate
        ]
        if not self.file.http.require_token:
            warnings.append("http.require_token is false, so every user of this machine can make changes")
        return warnings


def read_config_file(path: Path) -> tuple[Document, ConfigFile]:
    """Read a configuration, and check only its keys, types and units."""
    parse = parse_json if path.suffix.lower() == ".json" else parse_yaml
    document = parse(read_text(path), str(path))
    if not isinstance(document.data, dict) or "topology" in document.data:
        raise document.error((), "a controller's configuration is a mapping with the keys switches, links and hosts")
    return document, validate(ConfigFile, document)


def load_config(path: Path) -> Config:
    """Read and check a configuration. Paths in it are relative to its folder."""
    document, file = read_config_file(path)
    _WiringCheck(document, file).run()

    openflow = _make_listener(document, "openflow", file.openflow)
    http = _make_listener(document, "http", file.http)
    token = configured_token(document, file)
    if token is None and not http.is_loopback:
        raise document.error(("http", "listen"), f"{http.host} is not a loopback address, so http needs a token_file")
    _check_policies(document, file)
    return Config(
        document=document,
        file=file,
        network=_make_network(file),
        fabric=_make_fabric(file),
        policy=PolicySpec(name=_resolve_policy(document, file.policy), options=file.options.get(file.policy, {})),
        openflow=openflow,
        http=http,
        token=token,
        state=state_folder(document, file),
    )


class _WiringCheck:
    """Checks that links and hosts name real switches, and that no name, id, port or address is used twice."""

    def __init__(self, document: Document, file: ConfigFile) -> None:
        self._document = document
        self._file = file
        self._switch_names = dict.fromkeys(switch.name for switch in file.switches)
        self._owners: dict[str, str] = {}

    def run(self) -> None:
        """Raise `InputError` at the first fault."""
        self._check_switches()
        self._check_links()
        self._check_hosts()
        if self._file.enforce != "meter":
            self._check_shapeable()

    def _check_switches(self) -> None:
        if not self._file.switches:
            raise self._document.error(("switches",), "must not be empty")
        for index, switch in enumerate(self._file.switches):
            self._claim(f"the name {switch.name}", "a switch", ("switches", index, "name"))
            self._claim(f"the datapath id {switch.dpid:016x}", switch.name, ("switches", index, "dpid"))

    def _check_links(self) -> None:
        for index, link in enumerate(self._file.links):
            if link.src == link.dst:
                raise self._document.error(("links", index, "to"), "a link must join two switches")
            owner = f"the link {link.src} - {link.dst}"
            for key, switch, port in (("from", link.src, link.from_port), ("to", link.dst, link.to_port)):
                self._require_switch(switch, ("links", index, key))
                self._claim(f"port {port} of {switch}", owner, ("links", index, f"{key}_port"))

    def _check_hosts(self) -> None:
        for index, host in enumerate(self._file.hosts):
            self._claim(f"the name {host.name}", "a host", ("hosts", index, "name"))
            self._require_switch(host.switch, ("hosts", index, "switch"))
            self._claim(f"port {host.port} of {host.switch}", host.name, ("hosts", index, "port"))
            place = ("hosts", index, "addresses")
            for prefix in host.addresses:
                self._claim(str(prefix), host.name, place)
            for first, second in combinations(host.addresses, 2):
                if first.version == second.version and first.overlaps(second):
                    raise self._document.error(place, f"{first} and {second} overlap; keep the wider one")

    def _check_shapeable(self) -> None:
        capacities: dict[str, list[float | None]] = {
            "links": [link.capacity for link in self._file.links],
            "hosts": [host.capacity for host in self._file.hosts],
        }
        for key, values in capacities.items():
            for index, capacity in enumerate(values):
                if capacity is not None and capacity > UNLIMITED:
                    cause = f"queues shape up to {UNLIMITED / 1000:g} Gbit/s; use enforce: meter"
                    raise self._document.error((key, index, "capacity"), cause)

    def _require_switch(self, name: str, place: Place) -> None:
        if name not in self._switch_names:
            raise self._document.error(place, f"no switch is called {name}; {suggest(name, self._switch_names)}")

    def _claim(self, resource: str, owner: str, place: Place) -> None:
        """Record who uses a resource that only one may use."""
        if resource in self._owners:
            raise self._document.error(place, f"{resource} already belongs to {self._owners[resource]}")
        self._owners[resource] = owner


def _make_network(file: ConfigFile) -> Network:
    links = [
        Link(
            link.src,
            link.dst,
            link.capacity,
            delay=link.delay,
            directed=link.directed,
            weight=link.weight,
            reverse_weight=link.reverse_weight,
        )
        for link in file.links
    ]
    hosts = [Host(host.name, host.switch, host.capacity) for host in file.hosts]
    return Network(tuple(links), tuple(hosts), tuple(switch.name for switch in file.switches))


def _make_fabric(file: ConfigFile) -> Fabric:
    dpids = {switch.name: switch.dpid for switch in file.switches}
    arc_ports = []
    for link in file.links:
        arc_ports.append((dpids[link.src], link.from_port))
        arc_ports.append((dpids[link.dst], link.to_port))
    attachments = {
        host.name: Attachment(host.switch, host.port, tuple(host.addresses), host.mac) for host in file.hosts
    }
    return Fabric(dpids, tuple(arc_ports), attachments, forwarding=file.forwarding, probed=True)


def resolve_path(document: Document, name: str) -> Path:
    """Return the absolute path of a file that a configuration names."""
    return Path(os.path.abspath(document.folder / os.path.expanduser(name)))


def _resolve_policy(document: Document, policy: str) -> str:
    """Return an installed policy's name as it is, and a policy file's absolute path."""
    return str(resolve_path(document, policy)) if is_policy_file(policy) else policy


def _make_listener(document: Document, key: str, section: OpenFlowConfig | HttpConfig) -> ListenAddress:
    """Return the listener that the `section` under `key` describes, once its TLS files have proved usable."""
    tls_files = dict(section.tls) if section.tls else {}
    paths = {role: str(resolve_path(document, name)) for role, name in tls_files.items()}
    host, port = section.listen
    listener = ListenAddress(host, port, **paths)
    try:
        listener.tls()
    except InputError as error:
        raise document.error((key, "tls"), error) from None
    return listener


def state_folder(document: Document, file: ConfigFile) -> Path:
    """Return the folder of a configuration's store."""
    return resolve_path(document, file.state or Path(document.name).stem + STATE_SUFFIX)


def configured_token(document: Document, file: ConfigFile) -> bytes | None:
    """Read the token that a configuration names, if it names one."""
    if not file.http.token_file:
        return None
    if not file.http.require_token:
        raise document.error(("http", "require_token"), "cannot be false beside a token_file; remove one of them")
    try:
        return read_token(resolve_path(document, file.http.token_file))
    except InputError as error:
        raise document.error(("http", "token_file"), error) from None


def _check_policies(document: Document, file: ConfigFile) -> None:
    """Check that the chosen policy, and every policy that has options, exists and takes those options."""
    for policy, options in {file.policy: {}, **file.options}.items():
        try:
            PolicyProcess(file.policy_timeout).check_options(_resolve_policy(document, policy), options)
        except AllocationError as error:
            raise document.error(("policy",), error) from None
        except InputError as error:
            option = error.place[2:]  # after "options" and the resolved name
            if option:
                raise document.error(("options", policy, *option), error.cause) from None
            place = ("policy",) if policy == file.policy else ("options", policy)
            raise document.error(place, error) from None
