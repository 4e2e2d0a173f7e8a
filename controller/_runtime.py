"""The one module that knows which controller framework is underneath: os-ken, Ryu's continuation."""

from __future__ import annotations

from typing import Any

from os_ken import cfg
from os_ken.base import app_manager
from os_ken.controller import controller, handler, ofp_event
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

__all__ = ["App", "handler", "ofp", "ofp_event", "parser", "start_app"]

App: Any = app_manager.OSKenApp


def start_app(module: str, host: str, port: int, **contexts: object) -> None:
    """Start the app in `module`, listening for switches. Its threads run until the process ends."""
    cfg.CONF(args=[], project="fairmeter", default_config_files=[])
    controller.CONF.set_override("ofp_listen_host", host)
    controller.CONF.set_override("ofp_tcp_listen_port", port)
    manager = app_manager.AppManager.get_instance()
    manager.load_apps([module])
    manager.instantiate_apps(**manager.create_contexts(), **contexts)
