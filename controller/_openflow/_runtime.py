"""The one module that knows which controller framework is underneath: Ryu, or os-ken, its continuation.

It is Ryu if Ryu's manager is loading us, or if `FAIRMETER_RUNTIME` says so. Ryu patches the standard library, so
import this before anything that uses sockets or threads. `threading` is the native one under both.

It also makes the connections to the switches: it accepts them, or dials a bridge's management socket.
"""

from __future__ import annotations

import logging
import os
import socket
import ssl
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from fairmeter._errors import InputError
from fairmeter.controller._listener import ConnectionDeadlines, ListenAddress, SharedTls
from fairmeter.controller._rules._tables import OWNER

__all__ = ["handler", "hub", "ofp", "ofp_event", "parser", "threading"]  # of whichever framework is in use

_RYU = "ryu.base.app_manager" in sys.modules or os.environ.get("FAIRMETER_RUNTIME") == "ryu"
_LOG = logging.getLogger("fairmeter.controller")
_ACCEPT_RETRY = 1.0  # seconds
_HANDSHAKE_TIMEOUT = 30.0  # seconds from connecting until a switch has identified itself
_MAX_HANDSHAKES = 128  # under way at once; each costs threads and files
_HANDSHAKE_GRACE = 1.0  # seconds that they get to end when there are so many, before the older half are closed
_MAX_PACKET_INS = 1000  # a second, from our rules on one switch
_PACKET_IN_COOKIE = 16  # its offset in the message
_OUR_COOKIE = OWNER.to_bytes(8, "big").rstrip(b"\0")  # how it starts
_LISTENING_OPTIONS = (
    "ofp_listen_host",
    "ofp_tcp_listen_port",
    "ofp_ssl_listen_port",
    "ofp_switch_address_list",
    "ctl_privkey",
    "ctl_cert",
    "ca_certs",
)

if _RYU:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*Eventlet is deprecated")
        from ryu.lib import hub

    # As the manager is about to, but before the engine has locks, which this would turn green.
    hub.patch()

    import ryu.cmd.manager
    from ryu import cfg
    from ryu.base import app_manager
    from ryu.controller import controller, handler, ofp_event, ofp_handler
    from ryu.ofproto import ofproto_parser
    from ryu.ofproto import ofproto_v1_3 as ofp
    from ryu.ofproto import ofproto_v1_3_parser as parser

    from fairmeter.controller._openflow import _green
else:
    from os_ken import cfg
    from os_ken.base import app_manager
    from os_ken.controller import controller, handler, ofp_event, ofp_handler
    from os_ken.lib import hub
    from os_ken.ofproto import ofproto_parser
    from os_ken.ofproto import ofproto_v1_3 as ofp
    from os_ken.ofproto import ofproto_v1_3_parser as parser

if TYPE_CHECKING or not _RYU:
    import threading
else:
    threading = _green.threading

App: Any = app_manager.RyuApp if _RYU else app_manager.OSKenApp


def _parse(datapath: Any, version: int, kind: int, length: int, xid: int, message: bytes) -> Any:
    """Parse a message. If the datapath's `unparsed` has a consumer for this reply, hand it the bytes instead."""
    consume = datapath.unparsed.get(xid)
    if kind == ofp.OFPT_MULTIPART_REPLY and consume:
        consume(bytes(message[ofp.OFP_MULTIPART_REPLY_SIZE : length]))
        return None
    if kind == ofp.OFPT_PACKET_IN and message.startswith(_OUR_COOKIE, _PACKET_IN_COOKIE) and datapath.is_flooded():
        return None  # parsing them all would hold up the replies behind them
    return parser.msg_parser(datapath, version, kind, length, xid, message)


ofproto_parser.register_msg_parser(ofp.OFP_VERSION)(_parse)


def start_app(module: str, listener: ListenAddress, **contexts: object) -> None:
    """Start the app in `module`, listening for switches. Its threads run until the process ends."""
    # The framework's own listener only logs a failure to bind, and shares a TLS connection between threads unlocked.
    accept = partial(_accept, listener.open(), listener.tls())
    ofp_handler.OpenFlowController = lambda: accept
    manager = app_manager.AppManager.get_instance()
    if _RYU:
        manager.contexts.update(contexts)
        hub.spawn(_run_ryu_manager, module)
        _green.use_native_logging_locks()
    else:
        cfg.CONF(args=[], project="fairmeter", default_config_files=[])
        manager.load_apps([module])
        manager.instantiate_apps(**manager.create_contexts(), **contexts)


def take_over() -> None:
    """Keep a `ryu-manager` that the user started from listening for switches, until `listen` is called."""
    for name in _LISTENING_OPTIONS:
        source = cfg.CONF.get_location(name)
        if source and source.location.is_user_controlled:
            raise InputError(f"--{name.replace('_', '-')}: fairmeter's configuration sets this, under openflow")
    if cfg.CONF.enable_debugger:
        raise InputError("--enable-debugger: fairmeter needs the threads that this turns off")
    cfg.CONF.set_default("wsapi_host", "127.0.0.1")
    ofp_handler.OpenFlowController = lambda: _do_not_listen
    _green.use_native_logging_locks()


def _do_not_listen() -> None:
    """Stand in for the framework's own listener."""


def listen(listener: ListenAddress) -> None:
    """Listen for switches, for all of the manager's apps. Any thread may call this, after `take_over`."""
    _green.on_hub(lambda: hub.spawn(_accept, listener.open(), listener.tls()))


def dial(path: str, on_close: Callable[[], None]) -> None:
    """Connect to a bridge's management socket in the background, from any thread. Calls `on_close` at the end."""
    if _RYU:
        _green.on_hub(hub.spawn, _serve_dialled, path, on_close)
    else:
        hub.spawn(_serve_dialled, path, on_close)


def served(target: object) -> object:
    """Wrap `target`, if need be, so that `rpc.serve` can call it without holding up the switches' channel."""
    return _green.OffHub(target) if _RYU else target


def _run_ryu_manager(module: str) -> None:
    """Run Ryu's manager, ignoring the machine's `ryu.conf`. It returns only if it fails."""
    try:
        ryu.cmd.manager.main(
            ["--config-file", os.devnull, "--default-log-level", str(logging.WARNING), "--nouse-stderr", module]
        )
    except Exception:
        _LOG.exception("Ryu's manager failed")
    finally:
        os._exit(1)


def _accept(server: socket.socket, tls: ssl.SSLContext | None) -> None:
    """Serve each connection in a thread. One that does not turn out to be a switch in time is closed."""
    handshakes = ConnectionDeadlines()
    while True:
        handshakes.close_overdue()
        if len(handshakes) >= _MAX_HANDSHAKES:
            hub.sleep(_HANDSHAKE_GRACE)
            while len(handshakes) > _MAX_HANDSHAKES // 2:
                handshakes.close_oldest()
        server.settimeout(_HANDSHAKE_TIMEOUT if handshakes else None)
        try:
            connection, address = server.accept()
            hub.spawn(_serve_accepted, tls, connection, address, _watch_handshake(handshakes, connection))
        except TimeoutError:
            continue
        except OSError as error:
            _LOG.warning("cannot accept a switch: %s", error)
            hub.sleep(_ACCEPT_RETRY)


def _watch_handshake(handshakes: ConnectionDeadlines, connection: socket.socket) -> Callable[[], None]:
    """Give a new connection its deadline. Returns the function that takes it away."""
    duplicate = connection.dup()  # since TLS takes the original over
    handshakes.set(duplicate, _HANDSHAKE_TIMEOUT)

    def end_handshake() -> None:
        handshakes.clear(duplicate)
        duplicate.close()

    return end_handshake


def _serve_accepted(
    tls: ssl.SSLContext | None, plain: socket.socket, address: tuple[str, int], end_handshake: Callable[[], None]
) -> None:
    try:
        connection = SharedTls(tls, plain) if tls else plain
    except OSError as error:
        _LOG.warning("refused a switch at %s: %s", address[0], error)
    else:
        _serve(connection, address, end_handshake)
    finally:
        end_handshake()
        plain.close()


def _serve_dialled(path: str, on_close: Callable[[], None]) -> None:
    try:
        with suppress(OSError), closing(socket.socket(socket.AF_UNIX)) as connection:
            connection.connect(path)
            _serve(_DialledSocket(connection), (path, 0))
    finally:
        on_close()


def _serve(connection: object, address: tuple[str, int], on_handshake: Callable[[], None] = lambda: None) -> None:
    """Speak OpenFlow on a connection until it ends. Calls `on_handshake` once the switch has identified itself."""
    datapath_class = _RyuDatapath if _RYU else _OsKenDatapath
    with closing(datapath_class(connection, address)) as datapath:
        datapath.on_handshake = on_handshake
        datapath.serve()


class _DialledSocket:
    """A Unix socket that ignores the TCP options which the framework sets."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def setsockopt(self, *_: object) -> None:
        pass


class _Datapath(controller.Datapath):  # type: ignore[misc]
    """A connection to a switch, which may have been dialled, and may leave some replies unparsed."""

    def __init__(self, *args: object) -> None:
        self.unparsed: dict[int, Callable[[bytes], None]] = {}  # by transaction id
        self.on_handshake: Callable[[], None] = lambda: None
        self._packet_ins = 0  # in the second that ends at `_second_end`
        self._second_end = 0.0
        super().__init__(*args)

    def is_flooded(self) -> bool:
        """Count a packet-in, and tell whether there were too many in this second."""
        if time.monotonic() >= self._second_end:
            self._second_end = time.monotonic() + 1
            self._packet_ins = 0
        self._packet_ins += 1
        return self._packet_ins > _MAX_PACKET_INS

    @property
    def is_dialled(self) -> bool:
        return isinstance(self.socket, _DialledSocket)

    def set_state(self, state: str) -> None:
        if state == handler.CONFIG_DISPATCHER and self.is_dialled:
            # Such a connection gets no events unless it asks. Ask for the ports' changes, and for the packet-ins of
            # rules such as ours for probes, but not for those of a table miss.
            every_change = (1 << ofp.OFPPR_ADD) | (1 << ofp.OFPPR_DELETE) | (1 << ofp.OFPPR_MODIFY)
            nothing = [0, 0]  # a mask for each role
            by_action = 1 << ofp.OFPR_ACTION
            self.send_msg(parser.OFPSetAsync(self, [by_action, by_action], [every_change, every_change], nothing))
        if state == handler.MAIN_DISPATCHER:
            self.on_handshake()
        super().set_state(state)


class _OsKenDatapath(_Datapath):
    """A connection whose end is noticed at once."""

    def _recv_loop(self) -> None:
        try:
            super()._recv_loop()
        finally:
            self.send(b"", close_socket=True)  # or the end would go undetected until there is something to send


class _RyuDatapath(_Datapath):
    """A connection that native threads may use too."""

    def __init__(self, *args: object) -> None:
        self._xid_lock = threading.Lock()
        super().__init__(*args)

    def set_xid(self, msg: object) -> Any:
        with self._xid_lock:
            return super().set_xid(msg)

    def send(self, buf: bytes, close_socket: bool = False) -> Any:
        return _green.on_hub(super().send, buf, close_socket)

    def close(self) -> None:
        _green.on_hub(super().close)
