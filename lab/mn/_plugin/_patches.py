"""Mends what hangs in Mininet, or prints a false or a raw error."""

from __future__ import annotations

import re
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from mininet.link import Link, TCIntf
from mininet.log import error, output
from mininet.net import Mininet

from fairmeter._errors import InputError, PrerequisiteError
from fairmeter.lab.mn._plugin._hooks import around
from fairmeter.lab.mn._plugin._nodes import exiting_on_error
from fairmeter.report._terminal import warn
from fairmeter.system.programs import execute

LONGEST_NAME = 15  # characters in the name of an interface or a bridge
_GRACE = 15  # seconds that iperf may take beyond those asked for
_warned: set[str] = set()


def mend() -> None:
    """Add the hooks."""
    TCIntf.bwParamMax = 1_000_000  # or it says that it ignores a bw which we go on to apply
    around(TCIntf, "tc", _quiet_tc)
    around(Link, "intfName", _checked_name)
    Mininet.iperf = _iperf
    with suppress(ImportError):  # Python may be built without it
        import readline

        around(readline, "write_history_file", _history_if_writable)


def warn_once(text: str) -> None:
    """Print a warning, unless it has been printed before. A list in brackets, as of links, may differ."""
    if (gist := re.sub(r"\(.*\)", "", text)) not in _warned:
        _warned.add(gist)
        warn(text)


def _quiet_tc(plain: Callable[..., str], interface: Any, command: str, *args: Any, **kwargs: Any) -> str:
    """Mininet prints whatever `tc` says as an error."""
    said = plain(interface, command, *args, **kwargs) or ""
    if " netem " in command and "kind is unknown" in said:
        warn_once(
            "this kernel has no netem, so links get no delay, jitter, loss or max_queue_size; "
            "`fairmeter mn --kernel guest` has it"
        )
        return ""
    return re.sub(r"Warning: sch_htb: quantum of class .*\n?", "", said)


def _history_if_writable(plain: Callable[..., None], *args: Any) -> None:
    """The prompt saves its history on the way out, but in a guest the home folder is read-only."""
    with suppress(OSError):
        plain(*args)


def _checked_name(plain: Callable[..., str], link: Any, node: Any, port: int) -> str:
    name = plain(link, node, port)
    if (excess := len(name.encode()) - LONGEST_NAME) > 0:
        with exiting_on_error():
            raise InputError(
                f"{node}: the name is too long, since Linux allows an interface such as {name} only {LONGEST_NAME} "
                f"characters; shorten it to {len(node.name) - excess}"
            )
    return name


def _iperf(
    net: Any,
    hosts: Sequence[Any] | None = None,
    l4Type: str = "TCP",
    udpBw: str = "10M",
    fmt: str | None = None,
    seconds: float = 5,
    port: int = 5001,
) -> list[str]:
    """Run iperf between two hosts, and return the server's and the client's rate; for UDP, after `udpBw`.

    Mininet's own kills every iperf by name, and then waits for ever for a report that iperf 2.1 does not make.
    """
    client, server = hosts or (net.hosts[0], net.hosts[-1])
    if l4Type not in ("TCP", "UDP"):
        raise InputError(f"iperf: l4Type must be TCP or UDP, not {l4Type!r}")
    if not shutil.which("iperf"):
        with exiting_on_error(net):
            raise PrerequisiteError("iperf not found: sudo apt install iperf")
    output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server} \n")
    is_udp = l4Type == "UDP"
    common = ["iperf", "-p", str(port), *["-u"] * is_udp, *(["-f", fmt] if fmt else [])]
    sending = ["-t", str(seconds), "-c", server.IP(), *["-b", udpBw] * is_udp]
    with server.popen([*common, "-s", "-P", "1"], stderr=subprocess.STDOUT) as receiver:
        try:
            while receiver.poll() is None and not execute("ss", "-Hlntu", f"sport = {port}", pid=server.pid):
                time.sleep(0.02)
            sent = _report(client.popen([*common, *sending], stderr=subprocess.STDOUT), float(seconds) + _GRACE)
            received = _report(receiver, _GRACE if "/sec" in sent else 0)
        finally:
            receiver.kill()
    rates = [next(reversed(re.findall(r"[\d.]+ \w+/sec", text)), "") for text in (received, sent)]
    if not all(rates):
        last_words = "".join(sent.strip(" -\n").splitlines()[-1:]) or "no answer"
        error(f"*** iperf got nothing from {client} to {server}: {last_words}\n")
    rates = [udpBw] * is_udp + rates
    output(f"*** Results: {rates}\n")
    return rates


def _report(process: subprocess.Popen[bytes], patience: float) -> str:
    try:
        said = process.communicate(timeout=patience)[0]
    except subprocess.TimeoutExpired:
        process.kill()
        said = process.communicate()[0]
    finally:
        process.kill()
    return said.decode(errors="replace")
