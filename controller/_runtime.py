"""The one module that knows which controller framework is underneath: os-ken, Ryu's continuation."""

from __future__ import annotations

import logging
import socket
import ssl
from contextlib import closing
from functools import partial
from typing import Any

from os_ken import cfg
from os_ken.base import app_manager
from os_ken.controller import controller, handler, ofp_event, ofp_handler
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from fairmeter.controller._listener import Listener, SharedTls

__all__ = ["App", "handler", "ofp", "ofp_event", "parser", "start_app"]

App: Any = app_manager.OSKenApp
_LOG = logging.getLogger("fairmeter.controller")


def start_app(module: str, listener: Listener, **contexts: object) -> None:
    """Start the app in `module`, listening for switches. Its threads run until the process ends."""
    cfg.CONF(args=[], project="fairmeter", default_config_files=[])
    # The framework's own listener only logs a failure to bind, and shares a TLS connection between threads unlocked.
    accept = partial(_accept, listener.open(), listener.tls())
    ofp_handler.OpenFlowController = lambda: accept
    manager = app_manager.AppManager.get_instance()
    manager.load_apps([module])
    manager.instantiate_apps(**manager.create_contexts(), **contexts)


def _accept(server: socket.socket, tls: ssl.SSLContext | None) -> None:
    while True:
        try:
            hub.spawn(_serve, tls, *server.accept())
        except OSError as error:
            _LOG.warning("cannot accept a switch: %s", error)
            hub.sleep(1)


def _serve(tls: ssl.SSLContext | None, plain: socket.socket, address: tuple[str, int]) -> None:
    try:
        connection = SharedTls(tls, plain) if tls else plain
    except OSError as error:
        _LOG.warning("refused a switch at %s: %s", address[0], error)
        plain.close()
    else:
        with closing(_Datapath(connection, address)) as datapath:
            datapath.serve()


class _Datapath(controller.Datapath):  # type: ignore[misc]
    def _recv_loop(self) -> None:
        try:
            super()._recv_loop()
        finally:
            self.send(b"", close_socket=True)  # or the end would go unnoticed until there is something to send
