"""`fairmeter status`."""

from __future__ import annotations

import http.client
import json
import ssl
import time
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

import click
from rich.live import Live
from rich.text import Text

from fairmeter._errors import InputError, RunError
from fairmeter.controller._monitor._live import MAX_ROWS
from fairmeter.controller.service._access import ApiAddress, find_controller
from fairmeter.report._status_table import status_text
from fairmeter.report._terminal import printable, stdout

_TIMEOUT = 5.0  # seconds
_REFRESH_INTERVAL = 1.0  # seconds


@click.command()
@click.argument("controller", required=False)
@click.option("--watch", is_flag=True, help="Show it anew every second, until Ctrl-C.")
@click.option("--search", default="", metavar="TEXT", help="List the flows with this in their name, ends or group.")
@click.option("--rows", type=click.IntRange(0, MAX_ROWS), default=20, show_default=True, help="The most flows to list.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not tables. With --watch, one line each time.")
def status(controller: str | None, watch: bool, search: str, rows: int, as_json: bool) -> None:
    """Show a running controller's health, groups, flows and busiest links.

    CONTROLLER is its configuration file, which gives its address and token, or a URL such as --dashboard prints. By
    default it is http://127.0.0.1:8080. Exits with 1 if the controller is not healthy or does not answer.
    """
    address = _address_of(controller)
    path = f"/live?{urlencode({'search': search, 'rows': rows}, errors='replace')}"

    def show() -> tuple[Text, bool]:
        view = _fetch(address, path)
        return Text(json.dumps(view)) if as_json else status_text(view), view["healthy"]

    def show_or_explain() -> Text:
        try:
            return show()[0]
        except RunError as error:
            return Text(json.dumps({"error": str(error)})) if as_json else Text(f"error: {error}", "red")

    console = stdout()
    if not watch:
        text, is_healthy = show()
        console.print(text, soft_wrap=True)
        raise SystemExit(0 if is_healthy else 1)
    if console.is_terminal and not as_json:
        with Live(console=console, screen=True, auto_refresh=False) as live:
            while True:
                live.update(show_or_explain(), refresh=True)
                time.sleep(_REFRESH_INTERVAL)
    while True:
        console.print(show_or_explain(), soft_wrap=True, end="\n" if as_json else "\n\n")
        time.sleep(_REFRESH_INTERVAL)


def _address_of(controller: str | None) -> ApiAddress:
    if controller is None or "://" not in controller:
        return find_controller(Path(controller) if controller else None)
    try:
        url = urlsplit(controller)
        is_valid = url.scheme in ("http", "https") and url.hostname and url.port != 0 and not url.username
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError(f"expected a configuration file, or a URL such as http://127.0.0.1:8080, not {controller!r}")
    return ApiAddress(f"{url.scheme}://{url.netloc}")


def _connect(address: ApiAddress) -> http.client.HTTPConnection:
    """Return a connection that uses no proxy and follows no redirection, so that the token goes nowhere else."""
    url = urlsplit(address.url)
    if url.scheme == "http":
        return http.client.HTTPConnection(url.netloc, timeout=_TIMEOUT)
    context = ssl.create_default_context(cafile=address.certificate)
    if address.certificate:  # that very certificate is trusted, whatever its name and issuer
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return http.client.HTTPSConnection(url.netloc, timeout=_TIMEOUT, context=context)


def _fetch(address: ApiAddress, path: str) -> dict[str, Any]:
    try:
        with closing(_connect(address)) as connection:
            connection.request("GET", path, headers=address.headers)
            reply = connection.getresponse()
            body = reply.read()
    except (OSError, http.client.HTTPException, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise RunError(f"no controller answers at {address.url}: {printable(cause)}") from None
    if reply.status == http.HTTPStatus.UNAUTHORIZED:
        raise InputError(f"{address.url} needs its token; give the configuration file that it was started with")
    try:
        view = json.loads(body)
    except ValueError:
        view = None
    if isinstance(view, dict) and view.keys() >= {"healthy", "totals", "flows", "links"}:
        return view
    if isinstance(view, dict) and "error" in view:
        raise RunError(f"{address.url}: {printable(str(view['error']))}")
    raise RunError(f"what answers at {address.url} is not a fairmeter controller")
