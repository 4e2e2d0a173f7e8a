"""The addresses and routes that a user's hosts really have, and what they mean for flows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Interface, IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple

from fairmeter._errors import InputError, RunError
from fairmeter.system import ip
from fairmeter.system.programs import in_netns, succeeds

Access = Mapping[str, tuple[Any, Any]]  # as in `Wiring`
_DEFAULT_PREFIX = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}  # by IP version
_PARALLEL_PINGS = 16


class Addressing(NamedTuple):
    """The addresses on each of the hosts' interfaces, and every address that some host has as a gateway."""

    addresses: Mapping[Any, tuple[str, ...]]
    gateways: frozenset[str]

    def prefixes_behind(self, interface: Any) -> tuple[IPv4Network | IPv6Network, ...]:
        """Return what lies behind an interface: its addresses and, if its host is a router, every other."""
        host_addresses = [address for other in interface.node.intfList() for address in self.addresses.get(other, ())]
        routed_versions = {ip_network(address).version for address in host_addresses if address in self.gateways}
        local = map(ip_network, self.addresses.get(interface, ()))
        return (*local, *(_DEFAULT_PREFIX[version] for version in sorted(routed_versions)))


def read_addressing(hosts: Iterable[Any]) -> Addressing:
    """Read the hosts' addresses from the kernel. Mininet's interfaces are updated, as their `updateAddr` would do."""
    addresses, gateways = {}, set()
    for host in hosts:
        devices, routes = ip.query_batch(["address", "route show table all"], pid=host.pid)
        for route in routes:
            gateways |= {hop["gateway"] for hop in route.get("nexthops", [route]) if "gateway" in hop}
        for interface in host.intfList():
            if interface.link:
                addresses[interface] = _read_interface(interface, devices)
    return Addressing(addresses, frozenset(gateways))


def _read_interface(interface: Any, devices: Sequence[Mapping[str, Any]]) -> tuple[str, ...]:
    """Update a Mininet interface from its host's `devices`, and return its addresses, with those of its VLANs."""
    device = next((device for device in devices if device["ifname"] == interface.name), None)
    if device is None:
        hint = "; a VLAN interface needs 802.1Q, which `--kernel guest` has" if "." in interface.name else ""
        raise InputError(f"host {interface.node}: the kernel has no interface {interface}{hint}")
    prefix_lengths = {info["local"]: info["prefixlen"] for info in device["addr_info"] if info["family"] == "inet"}
    if interface.ip not in prefix_lengths:
        interface.ip = next(iter(prefix_lengths), None)
    interface.prefixLen = prefix_lengths.get(interface.ip)
    interface.mac = device.get("address", interface.mac)
    vlans = [other for other in devices if other.get("link") == interface.name]
    infos = [info for holder in (device, *vlans) for info in holder["addr_info"]]
    return tuple(info["local"] for info in infos if info["scope"] != "link")


def forget_neighbours(hosts: Iterable[Any], addresses: Iterable[str]) -> None:
    """Have hosts resolve some addresses afresh. Static entries, ours or Mininet's, would otherwise never change."""
    commands = [f"neigh flush to {address} nud all" for address in addresses]
    if commands:
        for host in hosts:
            ip.batch(commands, pid=host.pid)


def require_no_router(access: Access, src: str, dst: str) -> None:
    """Raise `InputError` if a host routes between two others, since a flow ends where its packets leave a switch."""
    first = _first_router(access, src, dst)
    if first:
        last = _first_router(access, dst, src) or first
        raise InputError(
            f"{src} reaches {dst} through the router {access[first][0].node}, and a flow cannot cross one; "
            f"add a flow for each leg, such as {src} to {first} and {last} to {dst}"
        )


def require_routes(access: Access, src: str, dst: str) -> None:
    """Raise `InputError` unless two hosts have IPv4 routes to each other."""
    for name in (src, dst):
        if not access[name][0].IP():
            raise InputError(f"{name} has no IPv4 address on {access[name][0]}, which a measurement needs")
    for name, other in (src, dst), (dst, src):
        sender, receiver = access[name][0], access[other][0]
        if _route(sender, receiver) is None:
            raise InputError(
                f"{name} in subnet {_subnet(sender)} has no route to {other} in subnet {_subnet(receiver)}; put them "
                f"in one subnet, or give each a route, such as defaultRoute='dev {sender}'"
            )


def _first_router(access: Access, src: str, dst: str) -> str | None:
    """Return the name of the host interface that `src` uses as its gateway to `dst`, if there is one."""
    sender, receiver = access[src][0], access[dst][0]
    if not (sender.IP() and receiver.IP()):
        return None
    route = _route(sender, receiver)
    if not route or "gateway" not in route:
        return None
    return next((name for name, (interface, _) in access.items() if interface.IP() == route["gateway"]), None)


def _subnet(interface: Any) -> IPv4Network:
    return IPv4Interface(f"{interface.IP()}/{interface.prefixLen}").network


def _route(sender: Any, receiver: Any) -> Mapping[str, Any] | None:
    """Return the route from one interface to another: empty within a subnet, and None if there is none."""
    if IPv4Interface(receiver.IP()).ip in _subnet(sender):
        return {}
    try:
        route: Mapping[str, Any] = ip.query("route", "get", receiver.IP(), pid=sender.node.pid)[0]
    except RunError:
        return None
    return route


def prime_arp(access: Access, pairs: Iterable[tuple[str, str]]) -> None:
    """Send a ping between the hosts of each pair, from which a learning switch or controller finds its paths."""

    def ping(pair: tuple[str, ...]) -> None:
        sender, receiver = (access[name][0] for name in pair)
        command = ["ping", "-c1", "-i0.2", "-w3", receiver.IP()]
        succeeds(*in_netns(sender.node.pid, command))  # a firewall may well drop it

    with ThreadPoolExecutor(_PARALLEL_PINGS) as pool:
        list(pool.map(ping, {tuple(sorted(pair)) for pair in pairs}))
