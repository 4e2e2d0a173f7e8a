"""Keeps other sites' pages, in a browser on this machine, away from the API and the live page."""

from __future__ import annotations

import re
from ipaddress import ip_address

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

READ_METHODS = ("GET", "HEAD")
_HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:]+)\]|(?P<name>[^:]+))(?::[0-9]+)?")


def check_site(method: str, headers: Headers) -> None:
    """Refuse a request by a web page, unless it is a read by our own. A browser sends no `Origin` with those."""
    site = headers.get("sec-fetch-site", "none")  # `none` marks an address that the user typed
    is_own_read = site == "same-origin" and method in READ_METHODS
    if "origin" in headers or not (site == "none" or is_own_read):
        raise HTTPException(403, "requests from web pages are refused")


def check_host(headers: Headers) -> None:
    """Refuse DNS rebinding: a page can point its name at loopback, but the browser still sends that name."""
    if not _is_loopback(headers.get("host", "")):
        raise HTTPException(403, "without a token, the Host header must be localhost or a loopback address")


def _is_loopback(host_header: str) -> bool:
    found = _HOST_HEADER.fullmatch(host_header.lower())
    if found is None:
        return False
    if found["name"] == "localhost":
        return True
    try:
        return ip_address(found["ipv6"] or found["name"]).is_loopback
    except ValueError:
        return False
