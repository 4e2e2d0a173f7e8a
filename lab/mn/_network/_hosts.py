"""The addresses and routes that a user's hosts really have, and what they mean for flows."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Interface, IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple

from fairmeter._errors import InputError, RunError
from fairmeter.system.programs import execute, in_netns, succeeds

Access = Mapping[str, tuple[Any, Any]]  # as in `Wiring`
_ANYTHING = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}


class Addressing(NamedTuple):
    """The addresses on each of the hosts' interfaces, and every address that some host has as a gateway."""

    addresses: Mapping[Any, tuple[str, ...]]
    gateways: frozenset[str]

    def behind(self, interface: Any) -> tuple[IPv4Network | IPv6Network, ...]:
        """What lies behind an interface: its addresses and, if its host is a router, any other."""
        of_host = (address for each in interface.node.intfList() for address in self.addresses.get(each, ()))
        routed = {ip_network(address).version for address in of_host if address in self.gateways}
        own = map(ip_network, self.addresses.get(interface, ()))
        return (*own, *(_ANYTHING[version] for version in sorted(routed)))


def read_addressing(hosts: Iterable[Any]) -> Addressing:
    """Ask the kernel, and tell Mininet's interfaces, which know only what was set through them."""
    addresses, gateways = {}, set()
    for host in hosts:
        answers = execute("ip", "-json", "-batch", "-", pid=host.pid, stdin="address\nroute show table all\n")
        devices, routes = map(json.loads, answers.splitlines())
        gateways |= {hop["gateway"] for route in routes for hop in route.get("nexthops", [route]) if "gateway" in hop}
        by_name = {device["ifname"]: device for device in devices}
        for interface in (each for each in host.intfList() if each.link):
            if interface.name not in by_name:
                hint = "; a VLAN interface needs 802.1Q, which `--kernel guest` has" * ("." in interface.name)
                raise InputError(f"host {host}: the kernel has no interface {interface}{hint}")
            device = by_name[interface.name]
            own = {each["local"]: each["prefixlen"] for each in device["addr_info"] if each["family"] == "inet"}
            if interface.ip not in own:
                interface.ip, interface.prefixLen = next(iter(own.items()), (None, None))
            else:
                interface.prefixLen = own[interface.ip]
            interface.mac = device.get("address", interface.mac)
            with_vlans = [device, *(each for each in devices if each.get("link") == interface.name)]
            found = (each for device in with_vlans for each in device["addr_info"])
            addresses[interface] = tuple(each["local"] for each in found if each["scope"] != "link")
    return Addressing(addresses, frozenset(gateways))


def forget_neighbours(hosts: Iterable[Any], addresses: Iterable[str]) -> None:
    """Have hosts look some addresses up afresh. Static entries, ours or Mininet's, would otherwise never change."""
    if commands := "".join(f"neigh flush to {address} nud all\n" for address in addresses):
        for host in hosts:
            execute("ip", "-batch", "-", pid=host.pid, stdin=commands)


def _router_between(access: Access, src: str, dst: str) -> str | None:
    """The interface of the host by way of which one host sends to another, if there is such a host."""
    near, far = access[src][0], access[dst][0]
    gateway = near.IP() and far.IP() and (_route(near, far) or {}).get("gateway")
    return next((name for name, (end, _) in access.items() if gateway and end.IP() == gateway), None)


def require_no_router(access: Access, src: str, dst: str) -> None:
    """Raise `InputError` if a host routes between two others, since a flow ends where its packets leave a switch."""
    if first := _router_between(access, src, dst):
        last = _router_between(access, dst, src) or first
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
        near, far = access[name][0], access[other][0]
        if _route(near, far) is None:
            raise InputError(
                f"{name} in subnet {_subnet(near)} has no route to {other} in subnet {_subnet(far)}; put them in one "
                f"subnet, or give each a route, such as defaultRoute='dev {near}'"
            )


def _subnet(interface: Any) -> IPv4Network:
    return IPv4Interface(f"{interface.IP()}/{interface.prefixLen}").network


def _route(near: Any, far: Any) -> Mapping[str, Any] | None:
    if IPv4Interface(far.IP()).ip in _subnet(near):
        return {}
    try:
        route: Mapping[str, Any] = json.loads(execute("ip", "-json", "route", "get", far.IP(), pid=near.node.pid))[0]
    except RunError:
        return None
    return route


def prime_arp(access: Access, pairs: Iterable[tuple[str, str]]) -> None:
    """Send a ping between the hosts of each pair, from which a learning switch or controller finds its paths."""

    def ping(pair: tuple[str, ...]) -> None:
        near, far = (access[name][0] for name in pair)
        succeeds(*in_netns(near.node.pid, ["ping", "-c1", "-i0.2", "-w3", far.IP()]))  # a firewall may well drop it

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(ping, {tuple(sorted(pair)) for pair in pairs}))
