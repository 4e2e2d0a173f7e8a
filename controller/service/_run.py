"""Puts the standalone controller together, and runs it until it is told to stop.

The main thread only waits for signals. HTTP, reloads and the polling of counters have a thread each, and OpenFlow
has another process: a child of this one or, under a plain `ryu-manager`, its parent.
"""

from __future__ import annotations

import asyncio
import logging
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError, RunError
from fairmeter.controller._listener import ListenAddress
from fairmeter.controller._qdiscs._ports import QdiscSnapshot, require_net_admin
from fairmeter.controller._supervisor import EngineProcess, Supervisor
from fairmeter.controller.service._config import Config, load_config
from fairmeter.controller.service._desired import DesiredState, load_desired_state
from fairmeter.controller.service._log import log_to_stderr
from fairmeter.controller.service._service import Service
from fairmeter.controller.service._store import Store, check_not_mislaid
from fairmeter.controller.service._token import token_file
from fairmeter.system.garbage import collect_periodically
from fairmeter.system.ovs import vsctl
from fairmeter.system.rpc import Peer

_LOG = logging.getLogger("fairmeter.service")
_POLL_INTERVAL = 1.0  # seconds between checks of the store and of the terminal
_HANGUP_WINDOW = 3 * _POLL_INTERVAL  # seconds after the terminal was last open in which SIGHUP means that it closed
_MAX_WATCHDOG_INTERVAL = 1.0  # seconds between keep-alive messages to systemd
_KEEP_ALIVES_PER_TIMEOUT = 4
_OVSDB_TIMEOUT = 10  # seconds
_HTTP_ENDED = 0  # an event that is no signal's number
_STDERR = 2


def run(path: Path, launch: Callable[[ListenAddress], Peer] = EngineProcess) -> None:
    """Serve the configuration at `path` until SIGTERM, SIGINT or a closed terminal, and reload it on SIGHUP.

    `launch` starts the OpenFlow process on a listener.
    """
    # These load FastAPI and Prometheus's client, which are slow to import and which `--check` does not need.
    from fairmeter.controller.service._api import make_api
    from fairmeter.controller.service._counters import RatePoller
    from fairmeter.controller.service._http import serve_http

    collect_periodically()
    events: SimpleQueue[int] = SimpleQueue()
    signal.signal(signal.SIGHUP, lambda number, _: events.put(number))
    config = load_config(path)
    config.require_privileges()
    check_not_mislaid(config)  # before the store makes its folder
    withdraws_at_stop = config.file.forwarding == "existing"
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(config.state)))
        desired = load_desired_state(config)
        http_socket = stack.enter_context(config.http.open())
        config.openflow.open().close()  # a taken port is best found before anything is changed
        supervisor = stack.enter_context(closing(Supervisor(partial(launch, config.openflow), restart=True)))
        if withdraws_at_stop:
            stack.callback(supervisor.withdraw)
        service = Service(desired, store, supervisor)
        stack.callback(service.maintain_store)
        poller = stack.enter_context(closing(RatePoller(service)))
        api = make_api(service, poller)
        for stop_signal in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop_signal, lambda number, _: events.put(number))
        # A disconnected switch fails /health too, but a restart would not bring it back.
        inform_systemd = partial(_keep_systemd_informed, lambda: supervisor.answering)
        on_exit = partial(events.put, _HTTP_ENDED)
        stack.enter_context(serve_http(api, http_socket, config.http, background=inform_systemd, on_exit=on_exit))
        _log_warnings(desired)
        _log_listeners(config)
        reloader = stack.enter_context(closing(_Reloader(service, path)))
        if _wait_for_stop(events, reloader.request_reload) == _HTTP_ENDED:
            raise RunError("the HTTP server ended unexpectedly")
        _LOG.info("stopping; the switches %s rules and meters", "lose our" if withdraws_at_stop else "keep their")


def main() -> None:
    """Run the service as the child of a `ryu-manager`, which holds the engine.

    The command's arguments are the descriptor of a socket to that parent, and the path of the configuration.
    """
    descriptor, path = sys.argv[1:]
    connection = socket.socket(fileno=int(descriptor))
    connection.setblocking(True)  # eventlet made it otherwise
    connection.set_inheritable(False)
    manager = Peer("ryu-manager", connection, os.getppid())

    def launch(listener: ListenAddress) -> Peer:
        manager.call("listen", listener)
        return manager

    log_to_stderr()
    try:
        run(Path(path), launch)
    except FairmeterError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | PrerequisiteError) else 1)


def clear_bridges(config: Config) -> list[str]:
    """Remove the controller's queues from a configuration's bridges, and return the devices that had any."""
    require_net_admin("removing queues")
    with closing(Store(config.state)):  # its lock proves that no controller runs
        devices = []
        for dpid in config.fabric.dpids.values():
            condition = f'datapath_id="{dpid:016x}"'
            bridges = vsctl("--bare", "--columns=name", "find", "Bridge", condition, timeout=_OVSDB_TIMEOUT)
            for bridge in bridges.split():
                devices += vsctl("list-ifaces", bridge, timeout=_OVSDB_TIMEOUT).split()
        return QdiscSnapshot().clear(devices)


def _log_warnings(desired: DesiredState) -> None:
    for warning in desired.warnings:
        _LOG.warning("%s", warning)


def _log_listeners(config: Config) -> None:
    openflow_scheme = "ssl" if config.openflow.certificate else "tcp"
    http_scheme = "https" if config.http.certificate else "http"
    _LOG.info(
        "listening for switches on %s:%s, and on %s://%s", openflow_scheme, config.openflow, http_scheme, config.http
    )
    if config.needs_own_token:
        _LOG.info("writes need the token in %s", token_file(config.state))


def _wait_for_stop(events: SimpleQueue[int], reload: Callable[[], None]) -> int:
    """Return the event that ends the service. SIGHUP asks for a reload, unless the terminal has just closed."""
    last_had_terminal = -math.inf
    while True:
        if os.isatty(_STDERR):  # a terminal that is closed stops being one
            last_had_terminal = time.monotonic()
        try:
            event = events.get(timeout=_POLL_INTERVAL)
        except Empty:
            continue
        terminal_closed = not os.isatty(_STDERR) and time.monotonic() < last_had_terminal + _HANGUP_WINDOW
        if event != signal.SIGHUP or terminal_closed:
            return event
        reload()


class _Reloader:
    """Reloads the configuration on request, and in between restores a store that was deleted or not written.

    It has a thread, since in the main one a slow policy would keep a stop waiting.
    """

    def __init__(self, service: Service, path: Path) -> None:
        self._service = service
        self._path = path
        self._requests: SimpleQueue[str] = SimpleQueue()
        threading.Thread(target=self._serve, name="fairmeter-reload", daemon=True).start()

    def request_reload(self) -> None:
        """Ask for a reload, without waiting for it."""
        self._requests.put("reload")

    def close(self) -> None:
        """End the thread, without waiting for it."""
        self._requests.put("stop")

    def _serve(self) -> None:
        while True:
            try:
                request = self._requests.get(timeout=_POLL_INTERVAL)
            except Empty:
                self._service.maintain_store()
                continue
            if request == "stop":
                return
            self._reload()

    def _reload(self) -> None:
        try:
            commit = self._service.reload(load_config(self._path))
        except Exception as error:
            self._service.reload_error = str(error)
            _LOG.error("not reloaded, and nothing changed: %s", error, exc_info=not isinstance(error, FairmeterError))
        else:
            self._service.reload_error = None
            _log_warnings(commit.after)
            _LOG.info("reloaded %s", self._path)


async def _keep_systemd_informed(is_alive: Callable[[], bool]) -> None:
    """Tell systemd that the service is ready, and feed its watchdog whenever `is_alive` holds; see sd_notify(3).

    This runs on the HTTP server's event loop, so it also proves that loop alive. Without systemd it does nothing.
    """
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    _notify_systemd(address, b"READY=1")
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or int(microseconds) == 0:
        return
    watchdog_timeout = int(microseconds) / 1e6
    interval = min(watchdog_timeout / _KEEP_ALIVES_PER_TIMEOUT, _MAX_WATCHDOG_INTERVAL)
    while True:
        if is_alive():
            _notify_systemd(address, b"WATCHDOG=1")
        await asyncio.sleep(interval)


def _notify_systemd(address: str, message: bytes) -> None:
    if address.startswith("@"):  # in the abstract namespace
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(message, socket.MSG_DONTWAIT, address)
