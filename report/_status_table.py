"""A controller's live view as text, for `fairmeter status`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich.text import Text

from fairmeter._errors import count_of
from fairmeter.report._terminal import aligned, printable, rate_cell

_RATES = ("allocated", "offered", "delivered", "dropped")
_VERDICTS = {True: "met", False: "MISSED", None: "unknown"}
_LINKS_LISTED = 5

_Row = Mapping[str, Any]


def status_text(view: _Row) -> Text:
    """Write the reply to `GET /live`: health, groups, flows and the busiest links."""
    parts = [Text("\n").join(_health_lines(view))]
    if groups := view["groups"]:
        columns = {"group": [group["name"] for group in groups], "flows": [str(group["flows"]) for group in groups]}
        columns |= _rate_columns(groups, (*_RATES, "limit"))
        parts.append(_with_remainder(aligned(columns, list(columns)[1:]), view["group_count"] - len(groups), "group"))
    if flows := view["flows"]:
        parts.append(_with_remainder(_flow_table(flows), view["matching_flows"] - len(flows), "flow"))
    if view["links"]:
        parts.append(_link_table(view["links"]))
    return Text("\n\n").join(parts)


def _health_lines(view: _Row) -> Iterator[Text]:
    totals = view["totals"]
    switches = count_of(sum(not node["is_host"] for node in view["nodes"]), "switch", "switches")
    state = ("healthy", "bold green") if view["healthy"] else ("NOT HEALTHY", "bold red")
    setting = f"{printable(view['policy'])} with enforce: {view['enforce']}"
    yield Text.assemble(state, f": {count_of(totals['flows'], 'flow')} on {switches}, under {setting}")
    rates = ", ".join(f"{kind} {rate_cell(totals[f'{kind}_mbps'])}" for kind in _RATES)
    unmeasured = f"; {count_of(totals['unmeasured_flows'], 'flow')} not measured" if totals["unmeasured_flows"] else ""
    yield Text(f"{rates} Mbit/s{unmeasured}")
    errors = list(view["errors"])
    errors += [f"link {link['from']} - {link['to']} is down" for link in view["links"][::2] if not link["up"]]
    if totals["minimums_missed"]:
        errors.append(f"{count_of(totals['minimums_missed'], 'minimum')} missed")
    yield from (Text(printable(error), "red") for error in errors)
    yield from (Text(f"warning: {printable(warning)}", "yellow") for warning in view["warnings"])


def _rate_columns(rows: Sequence[_Row], kinds: Sequence[str]) -> dict[str, list[str]]:
    return {kind.replace("_", " "): [rate_cell(row[f"{kind}_mbps"]) for row in rows] for kind in kinds}


def _with_remainder(table: Text, remainder: int, noun: str) -> Text:
    return Text.assemble(table, f"\nand {count_of(remainder, f'more {noun}')}") if remainder else table


def _flow_table(flows: Sequence[_Row]) -> Text:
    columns = {
        heading: [flow[key] for flow in flows] for heading, key in (("flow", "name"), ("from", "src"), ("to", "dst"))
    }
    if any(flow["group"] for flow in flows):
        columns["group"] = [flow["group"] or "" for flow in flows]
    columns |= _rate_columns(flows, _RATES)
    if any(flow["minimum_mbps"] for flow in flows):
        columns["minimum"] = [
            f"{rate_cell(flow['minimum_mbps'])} {_VERDICTS[flow['minimum_met']]}" if flow["minimum_mbps"] else ""
            for flow in flows
        ]
    return aligned(columns, _RATES)


def _link_table(links: Sequence[_Row]) -> Text:
    def share_of(link: _Row) -> float | None:
        is_known = link["capacity_mbps"] and link["load_mbps"] is not None
        return link["load_mbps"] / link["capacity_mbps"] if is_known else None

    ranked = sorted(links, key=lambda link: (share_of(link) or 0, link["load_mbps"] or 0), reverse=True)
    busiest = ranked[:_LINKS_LISTED]
    columns = {"busiest links": [f"{link['from']} → {link['to']}" for link in busiest]}
    columns |= _rate_columns(busiest, ("load", "best_effort", "capacity"))
    columns["full"] = ["-" if share is None else f"{share:.0%}" for share in map(share_of, busiest)]
    return aligned(columns, list(columns)[1:])
