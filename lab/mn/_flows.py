"""Which of a user's packets belong to which flow."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from fairmeter._errors import InputError
from fairmeter._model import Flow
from fairmeter._policy import suggest
from fairmeter._problem import Problem
from fairmeter._scenario import Scenario
from fairmeter.controller._rules._fabric import TCP_BURST_SECONDS, UDP_BURST_SECONDS, Selector
from fairmeter.lab._testbed._testbed import Wiring
from fairmeter.lab.mn._network._hosts import require_no_router

_EXACT_PORT_MASK = 0xFFFF


def selector_for(flow: Flow, only: str | None, port: int | None) -> Selector:
    """Return the selector of a flow that takes `only` one protocol, and only its destination `port`."""
    if only not in (None, "tcp", "udp", "icmp"):
        raise InputError(f"flow {flow.name}: the protocol must be tcp, udp or icmp, not {only!r}")
    if port is not None and only not in ("tcp", "udp"):
        raise InputError(f"flow {flow.name}: a port needs a protocol, tcp or udp")
    if port is not None and not (isinstance(port, int) and 0 < port < 65536):
        raise InputError(f"flow {flow.name}: the port must be between 1 and 65535, not {port!r}")
    burst = TCP_BURST_SECONDS if only in (None, "tcp") else UDP_BURST_SECONDS
    return Selector(protocol=only, dst_port=(port, _EXACT_PORT_MASK) if port else None, burst=burst)


def describe_selector(selector: Selector, *, has_ipv6: bool = False) -> str:
    """Return a selector in words, such as `tcp to port 80`."""
    all_traffic = "all IP" if has_ipv6 else "all IPv4"
    text = selector.protocol or all_traffic
    if selector.dst_port:
        text += f" to port {selector.dst_port[0]}"
    return text


def check_flows(scenario: Scenario, selectors: Mapping[str, Selector] | None) -> None:
    """Raise `InputError` unless the flows join hosts and, if their `selectors` count, can be told apart."""
    hosts = dict.fromkeys(host.name for host in scenario.network.hosts)
    owners: dict[tuple[str, str, Selector], str] = {}
    for flow in scenario.flows:
        for end in (flow.src, flow.dst):
            if end not in hosts:
                raise InputError(f"flow {flow.name}: no host is called {end}; {suggest(end, hosts)}")
        if selectors is None:
            continue
        if flow.start or flow.stop is not None or flow.size:
            raise InputError(
                f"flow {flow.name}: here a flow lasts until it is removed, so it has no start, stop or size"
            )
        selector = selectors.get(flow.name, Selector())
        owner = owners.setdefault((flow.src, flow.dst, selector), flow.name)
        if owner != flow.name:
            raise InputError(
                f"flow {flow.name}: {owner} already takes {describe_selector(selector)} from {flow.src} to "
                f"{flow.dst}; narrow one of them to a protocol and port"
            )
    _ = Problem(scenario.network, scenario.flows).routing  # refuses a taken name or a bad path


def check_ends(wiring: Wiring, flows: Iterable[Flow]) -> None:
    """Raise `InputError` unless each flow's packets would go from its source to its destination by switches alone."""
    for flow in flows:
        try:
            for end in (flow.src, flow.dst):
                if wiring.addresses and not wiring.addresses[end]:
                    raise InputError(f"{end} has no address on {wiring.access[end][0]}")
            if wiring.access[flow.src][0].node is wiring.access[flow.dst][0].node:
                raise InputError(f"{flow.src} and {flow.dst} are the same host")
            require_no_router(wiring.access, flow.src, flow.dst)
        except InputError as error:
            raise InputError(f"flow {flow.name}: {error}") from None
