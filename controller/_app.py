"""The Ryu app: a thin shell that hands OpenFlow events to the engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from fairmeter.controller._engine import Engine
from fairmeter.controller._openflow._messages import up_ports
from fairmeter.controller._openflow._runtime import App, handler, ofp, ofp_event

_Handler = TypeVar("_Handler")


def _on(events: object, states: object = handler.MAIN_DISPATCHER) -> Callable[[_Handler], _Handler]:
    """Register a method as the handler of some events: the framework's `set_ev_cls`, with types."""
    return cast(Callable[[_Handler], _Handler], handler.set_ev_cls(events, states))


class FairmeterApp(App):  # type: ignore[misc]
    """Enforces bandwidth allocations with OpenFlow 1.3 meters."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, engine: Engine, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._engine = engine

    @_on(ofp_event.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        if event.state == handler.MAIN_DISPATCHER:
            self._engine.switch_connected(event.datapath, up_ports(event.datapath))
        else:
            self._engine.switch_disconnected(event.datapath)

    @_on(ofp_event.EventOFPPortStateChange)
    def _port_changed(self, event: Any) -> None:
        self._engine.ports_changed(event.datapath.id, up_ports(event.datapath))

    @_on(ofp_event.EventOFPPacketIn)
    def _frame_received(self, event: Any) -> None:
        message = event.msg
        self._engine.frame_received((message.datapath.id, message.match["in_port"]), bytes(message.data))

    @_on(
        [
            ofp_event.EventOFPBarrierReply,
            ofp_event.EventOFPErrorMsg,
            ofp_event.EventOFPMeterFeaturesStatsReply,
            ofp_event.EventOFPMeterStatsReply,
            ofp_event.EventOFPPortStatsReply,
        ]
    )
    def _replied(self, event: Any) -> None:
        self._engine.channel.receive(event.msg)
