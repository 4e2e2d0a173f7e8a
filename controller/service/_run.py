"""Puts the standalone controller together, and runs it until it is told to stop."""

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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from fairmeter._errors import FairmeterError, InputError, PrerequisiteError, RunError
from fairmeter.controller._listener import Listener
from fairmeter.controller._queues import QdiscSnapshot, require_right
from fairmeter.controller._remote_engine import RemoteController
from fairmeter.controller._supervisor import Supervisor
from fairmeter.controller.service._config import Config, load_config
from fairmeter.controller.service._desired import notes, starting_state
from fairmeter.controller.service._service import Service, with_summary
from fairmeter.controller.service._store import Store
from fairmeter.system.garbage import collect_periodically
from fairmeter.system.programs import execute
from fairmeter.system.rpc import Peer

_LOG = logging.getLogger("fairmeter.service")
_GRACE = 1.0  # seconds for the requests under way at a stop
_BEAT = 1.0  # seconds between looks at the store and at the terminal
_HTTP_ENDED = 0  # among the signals' numbers


def log_to_stderr() -> None:
    """Print what the service logs, with the time."""
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("fairmeter").setLevel(logging.DEBUG)  # which lets through what the OpenFlow process says


def run(path: Path, launch: Callable[[Listener], Peer] = RemoteController) -> None:
    """Serve until SIGTERM, SIGINT or a closed terminal, and reload on SIGHUP. `launch` starts the OpenFlow process."""
    from fairmeter.controller.service._api import make_api  # only here, since FastAPI is slow to load
    from fairmeter.controller.service._counters import Sampler

    collect_periodically()
    events: SimpleQueue[int] = SimpleQueue()
    reloads: SimpleQueue[bool] = SimpleQueue()
    signal.signal(signal.SIGHUP, lambda number, _: events.put(number))
    config = load_config(path)
    config.require_rights()
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(config.state)))
        desired = with_summary(starting_state(config))
        http = stack.enter_context(config.http.open())
        config.openflow.open().close()  # a taken port is best found before anything is changed
        supervisor = stack.enter_context(closing(Supervisor(partial(launch, config.openflow), revive=True)))
        leaves_nothing = config.entry.forwarding == "existing"
        if leaves_nothing:
            stack.callback(supervisor.withdraw)
        service = Service(desired, store, supervisor)
        api = make_api(service, stack.enter_context(closing(Sampler(service))))
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, lambda number, _: events.put(number))
        stack.enter_context(_serving(api, config.http, http, supervisor, lambda: events.put(_HTTP_ENDED)))
        for note in notes(desired):
            _LOG.warning(note)
        openflow, scheme = "ssl" if config.openflow.certificate else "tcp", "https" if config.http.key else "http"
        _LOG.info("listening for switches on %s:%s, and on %s://%s", openflow, config.openflow, scheme, config.http)
        # Not in this thread, where a slow policy would keep a stop waiting.
        threading.Thread(target=_maintain, args=[service, path, reloads], name="fairmeter-upkeep", daemon=True).start()
        stack.callback(reloads.put, False)
        if _await_stop(events, lambda: reloads.put(True)) == _HTTP_ENDED:
            raise RunError("the HTTP server ended unexpectedly")
        _LOG.info("stopping; the switches %s rules and meters", "lose our" if leaves_nothing else "keep their")


def _await_stop(events: SimpleQueue[int], reload: Callable[[], None]) -> int:
    """The event that ends the service. SIGHUP does only if it comes as the terminal closes, and not long after."""
    attended = -math.inf  # when the log last went to a terminal; one that is closed stops being one
    while True:
        attended = time.monotonic() if os.isatty(2) else attended
        with suppress(Empty):
            event = events.get(timeout=_BEAT)
            if event != signal.SIGHUP or (not os.isatty(2) and time.monotonic() < attended + 3 * _BEAT):
                return event
            reload()


def _maintain(service: Service, path: Path, reloads: SimpleQueue[bool]) -> None:
    """Reload for each True, until a False. In between, look after the store."""
    while True:
        try:
            if not reloads.get(timeout=_BEAT):
                return
            _reload(service, path)
        except Empty:
            service.retry_store()


def _reload(service: Service, path: Path) -> None:
    try:
        outcome = service.reload(load_config(path))
    except Exception as error:
        service.reload_error = str(error)
        _LOG.error("not reloaded, and nothing changed: %s", error, exc_info=not isinstance(error, FairmeterError))
    else:
        service.reload_error = None
        for note in notes(outcome.after):
            _LOG.warning(note)
        _LOG.info("reloaded %s", path)


@contextmanager
def _serving(
    api: Any, listener: Listener, opened: socket.socket, supervisor: Supervisor, ended: Callable[[], None]
) -> Iterator[None]:
    """Serve HTTP from a thread, where uvicorn leaves signals alone. No request is logged, so no token can be."""
    import uvicorn

    settings = uvicorn.Config(
        api,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        ssl_certfile=listener.certificate,
        ssl_keyfile=listener.key,
    )
    server = uvicorn.Server(settings)
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit it

    async def serve_and_notify() -> None:
        # A switch that is away fails /health too, but a restart would not bring it back.
        notifying = asyncio.create_task(keep_notifying(lambda: supervisor.answering))
        await server.serve([opened])
        notifying.cancel()

    def serve() -> None:
        try:
            asyncio.run(serve_and_notify())
        finally:
            ended()

    thread = threading.Thread(target=serve, name="fairmeter-http", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(_GRACE)


def clear_bridges(config: Config) -> list[str]:
    """Remove our queues from a configuration's bridges, while no controller runs. Returns the devices that had any."""
    require_right("removing queues")
    with closing(Store(config.state)):
        finds = [f'find Bridge datapath_id="{dpid:016x}"'.split() for dpid in config.fabric.names]
        bridges = [name for find in finds for name in _vsctl("--bare", "--columns=name", *find)]
        return QdiscSnapshot().clear([device for bridge in bridges for device in _vsctl("list-ifaces", bridge)])


def _vsctl(*arguments: str) -> list[str]:
    return execute("ovs-vsctl", "--timeout=10", *arguments).split()


async def keep_notifying(well: Callable[[], bool]) -> None:
    """Feed the watchdog whenever `well` holds. On the HTTP server's event loop, it also proves that loop alive."""
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    limit = os.environ.get("WATCHDOG_USEC", "")
    _notify(address, b"READY=1")
    while limit.isdecimal() and int(limit):
        if well():
            _notify(address, b"WATCHDOG=1")
        await asyncio.sleep(min(int(limit) / 4e6, 1.0))


def _notify(address: str, message: bytes) -> None:
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(message, socket.MSG_DONTWAIT, "\0" + address[1:] if address.startswith("@") else address)


def main() -> None:
    """Serve the configuration in the second argument, with the engine behind the socket in the first."""
    ours = socket.socket(fileno=int(sys.argv[1]))
    ours.setblocking(True)  # eventlet made it otherwise
    ours.set_inheritable(False)
    manager = Peer("ryu-manager", ours, os.getppid())

    def launch(listener: Listener) -> Peer:
        manager.call("listen", listener)
        return manager

    log_to_stderr()
    try:
        run(Path(sys.argv[2]), launch)
    except FairmeterError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError | PrerequisiteError) else 1)
