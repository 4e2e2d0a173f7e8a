"""The live page: `live.html` with the report's style and its script, and the places of the nodes on its map.

The page is the same for every network. `live.js` fetches the data, and draws it with the `plotly` package's script.
"""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, StrictUndefined

from fairmeter.report._layout import place_nodes

_MAX_NODES_WITH_HOSTS = 30  # on a larger map, hosts would hide the switches


class LivePage(NamedTuple):
    """The page's HTML, and the Content-Security-Policy that lets it reach nothing but its own server."""

    text: str
    security_policy: str


@cache
def live_page() -> LivePage:
    """Return the page."""
    html, report_style, own_style, script = (
        files("fairmeter.report").joinpath(name).read_text(encoding="utf-8")
        for name in ("live.html", "page.css", "live.css", "live.js")
    )
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(html)
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # plotly.js is run as a blob, since it has to be fetched with the token.
    policy = (
        f"default-src 'none'; script-src 'sha256-{script_hash}' blob:; style-src 'unsafe-inline'; img-src data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return LivePage(template.render(style=report_style + own_style, script=script), policy)


def plotly_file() -> Path:
    """Return the path of plotly.js."""
    return Path(str(files("plotly") / "package_data" / "plotly.min.js"))


def add_positions(view: dict[str, Any]) -> None:
    """Set the `position` of each node of a live view to its place on the map, or to None if it is not drawn."""
    has_hosts = len(view["nodes"]) <= _MAX_NODES_WITH_HOSTS
    drawn = {node["name"]: node["position"] for node in view["nodes"] if has_hosts or not node["is_host"]}
    edges = [(link["from"], link["to"]) for link in view["links"] if link["from"] in drawn and link["to"] in drawn]
    places = place_nodes(list(drawn), edges, {name: given for name, given in drawn.items() if given})
    for node in view["nodes"]:
        place = places.get(node["name"])
        node["position"] = None if place is None else (round(place.real, 4), round(place.imag, 4))
