"""Our generators, as topologies for `--topo`."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

from mininet.topo import Topo

from fairmeter.cli.mn_plugin._nodes import exiting_on_error
from fairmeter.lab._testbed import Hint
from fairmeter.topos._generators import GENERATORS
from fairmeter.topos._topology import DEFAULT_CAPACITY, Generated


class GeneratedTopo(Topo):  # type: ignore[misc]
    """A generated topology. Links of unknown capacity have no `bw`, so that `--link tc,bw=...` gives them one.

    If it has no hosts, each switch gets one whose link is no limit: `h1` on `s1`, `ha` on `a`.
    """

    def build(self, generated: Generated) -> None:
        self._places = count()
        for place, name in enumerate(generated.network(DEFAULT_CAPACITY).switches):
            self.addSwitch(name, dpid=f"{place + 1:x}", fairmeter=Hint(place))
        for host in generated.hosts:
            self._join(self.addHost(host.name), host.switch, host.capacity)
        stand_ins = {} if generated.hosts else {switch: self._stand_in(switch) for switch in self.switches()}
        for edge in generated.edges:
            delay = {"delay": f"{edge.delay * 1000:g}ms"} if edge.delay else {}
            self._join(edge.src, edge.dst, edge.capacity, edge.directed, **delay)
        flows, seen = [], Counter[tuple[str, str]]()
        for flow in generated.flows:
            src, dst = (stand_ins.get(end, end) for end in (flow.src, flow.dst))
            seen[src, dst] += 1
            if seen[src, dst] > 1 and stand_ins:  # two flows between the same hosts could not be told apart
                src = self._stand_in(flow.src)
            flows.append(replace(flow, src=src, dst=dst))
        self.fairmeter_flows, self.fairmeter_options = tuple(flows), generated.options

    def _join(self, one: str, other: str, capacity: float | None, directed: bool = False, **more: str) -> None:
        hint = Hint(next(self._places), directed, DEFAULT_CAPACITY)
        self.addLink(one, other, fairmeter=hint, **({"bw": capacity} if capacity else {}), **more)

    def _stand_in(self, switch: str) -> str:
        name = "h" + re.sub(r"^s(?=\d)", "", switch)
        while name in self.g.node:
            name += "x"
        self.addLink(self.addHost(name), switch, bw=None, fairmeter=Hint(next(self._places), fallback=math.inf))
        return name


def _topo(name: str) -> Callable[..., Any]:
    def make(*plain: object, **named: object) -> Any:
        with exiting_on_error():
            return GeneratedTopo(GENERATORS[name](*plain, **named))

    make.__name__ = name
    return make


TOPOS = {name: _topo(name) for name in GENERATORS}
