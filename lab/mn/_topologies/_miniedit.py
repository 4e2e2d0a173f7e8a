"""Reads MiniEdit's `.mn` files, which are JSON. Their controllers are left out, and nothing in a file is run."""

import re
from ipaddress import IPv4Address, IPv4Interface, IPv4Network
from pathlib import Path
from typing import Any

from fairmeter._errors import Place, name_some
from fairmeter._policy import suggest
from fairmeter.topos._input._diagnostics import note
from fairmeter.topos._input._documents import Document, parse_edited_json
from fairmeter.topos._input._files import read_text
from fairmeter.topos._limits import MAX_LINKS, MAX_NODES, check_count

ROUTER = "fairmeter_router"  # the parameter of a host that is to forward packets
_IGNORED_OPTIONS = (
    "startCommand",
    "stopCommand",
    "externalInterfaces",
    "vlanInterfaces",
    "privateDirectory",
    "cpu",
    "cores",
    "switchIP",
)
_LINK_OPTIONS = "bw", "delay", "jitter", "loss", "max_queue_size"
_TIME_OPTIONS = "delay", "jitter"
_NUMBER = r"[0-9]{1,12}(\.[0-9]+)?"
_DEFAULT_IP_BASE = "10.0.0.0/8"


def read_miniedit(path: Path) -> Any:
    """Return the Mininet `Topo` in a file. Mininet puts its values into shell commands, so each is checked."""
    from mininet.topo import Topo

    document = parse_edited_json(read_text(path), str(path))
    if not (isinstance(document.data, dict) and {"hosts", "switches", "links"} <= document.data.keys()):
        raise document.error((), "not a MiniEdit file, which has hosts, switches and links")
    topo = Topo()
    topo.fairmeter_positions = {}
    ignored: dict[str, list[str]] = {}
    for kind in ("hosts", "switches"):
        for place, entry in _entries(document, kind, MAX_NODES):
            name = _add_node(topo, document, place, entry)
            for key in filter(entry["opts"].get, _IGNORED_OPTIONS):
                ignored.setdefault(key, []).append(name)
    for key, names in ignored.items():
        note(f"{path}: {key} is not applied, on {name_some(names, 'node')}")
    for place, entry in _entries(document, "links", MAX_LINKS):
        for key in ("src", "dest"):
            if str(entry.get(key)) not in topo.g.node:
                hint = suggest(str(entry.get(key)), topo.nodes())
                raise document.error((*place, key), f"no host or switch is called {entry.get(key)}; {hint}")
        topo.addLink(str(entry["src"]), str(entry["dest"]), **_link_options(document, place, entry["opts"]))
    return topo


def _entries(document: Document, kind: str, limit: int) -> list[tuple[Place, dict[str, Any]]]:
    """Return the file's hosts, switches or links, each with its place."""
    entries = document.data[kind]
    if not isinstance(entries, list):
        raise document.error((kind,), "must be a list")
    with document.at((kind,)):
        check_count(len(entries), limit, kind)
    for number, entry in enumerate(entries):
        if not (isinstance(entry, dict) and isinstance(entry.setdefault("opts", {}), dict)):
            raise document.error((kind, number), "must be an object, and so must its opts")
    return [((kind, number), entry) for number, entry in enumerate(entries)]


def _add_node(topo: Any, document: Document, place: Place, entry: dict[str, Any]) -> str:
    """Add a host or a switch, and return its name."""
    options = entry["opts"]
    is_host = place[0] == "hosts"
    prefix = "h" if is_host else "s"
    name = str(options.get("hostname") or f"{prefix}{entry.get('number', '')}")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", name):
        raise document.error((*place, "opts", "hostname"), f"must be letters, digits, _, . and -, not {name!r}")
    if name in topo.g.node:
        raise document.error((*place, "opts", "hostname"), f"another host or a switch is called {name}")
    try:
        topo.fairmeter_positions[name] = float(entry.get("x", 0)), -float(entry.get("y", 0))  # its y points down
        if is_host:
            topo.addHost(name, **_addresses(document, entry))
        elif options.get("switchType") == "legacyRouter":
            topo.addHost(name, ip=None, **{ROUTER: True})
        elif options.get("dpid"):
            topo.addSwitch(name, dpid=f"{int(options['dpid'], 16):x}")
        else:
            topo.addSwitch(name)
    except (ValueError, TypeError, AttributeError) as error:
        raise document.error(place, error) from None
    return name


def _addresses(document: Document, host: dict[str, Any]) -> dict[str, str]:
    """Return a host's `ip` and `defaultRoute`, as parameters of `addHost`."""
    options = host["opts"]
    base = IPv4Network(document.data.get("application", {}).get("ipBase") or _DEFAULT_IP_BASE, strict=False)
    if options.get("ip"):
        address = str(options["ip"])
    else:
        number = options["nodeNum"] if options.get("nodeNum") else host.get("number", 0)
        address = str(base.network_address + int(number))
    if "/" not in address:
        address += f"/{base.prefixlen}"
    params = {"ip": str(IPv4Interface(address))}
    if options.get("defaultRoute"):
        params["defaultRoute"] = f"via {IPv4Address(options['defaultRoute'])}"
    return params


def _link_options(document: Document, place: Place, options: dict[str, Any]) -> dict[str, Any]:
    """Return a link's options as parameters of `addLink`."""
    params: dict[str, Any] = {}
    for key in _LINK_OPTIONS:
        text = str(options.get(key, ""))
        if not text:
            continue
        if key in _TIME_OPTIONS and re.fullmatch(f"{_NUMBER}[a-z]*", text):
            params[key] = text
        elif re.fullmatch(_NUMBER, text):
            params[key] = float(text)
        else:
            raise document.error((*place, "opts", key), f"expected a number, not {text!r}")
    return params
