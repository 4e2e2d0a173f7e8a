"""Read the XML of the TOTEM toolbox: a domain, and an intra-domain traffic matrix such as those of GÉANT."""

from xml.etree.ElementTree import Element

from fairmeter._units import unit_kind
from fairmeter.topos._graph_formats._attributes import collect_attributes
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._graph_formats._xml import XmlFile
from fairmeter.topos._input._headings import with_unit
from fairmeter.topos._topology import Topology

_UNIT_TYPES = {"rate": "bandwidth", "time": "delay"}
_DEFAULT_UNITS = {"rate": "Mbit/s", "time": "ms"}  # those of a domain that states none


def read_totem_domain(xml: XmlFile) -> Topology:
    """Read the topology under a `<domain>` element. Each of its links is one direction."""
    xml.fold_tags()
    rate_unit = _unit(xml, "rate") or _DEFAULT_UNITS["rate"]
    time_unit = _unit(xml, "time") or _DEFAULT_UNITS["time"]
    builder = GraphBuilder(xml.source, xml.locate)
    nodes_down = set()
    for node in xml.root.iterfind("topology/nodes/node"):
        builder.add_node(node, node.get("id"), _position(node))
        if _is_down(xml, node):
            nodes_down.add(node.get("id"))

    igp_links = {link.get("id"): link for link in xml.root.iterfind("igp/links/link")}
    for link in xml.root.iterfind("topology/links/link"):
        igp_link = igp_links.get(link.get("id"), Element("link"))
        capacity = xml.text(link, "bw") or xml.text(igp_link, "static/mbw") or xml.text(igp_link, "static/mrbw")
        values = {
            "capacity": with_unit(capacity, rate_unit),
            "delay": with_unit(xml.text(link, "delay"), time_unit),
            "weight": xml.text(igp_link, "static/metric"),
        }
        src, dst = _end(link, "from"), _end(link, "to")
        is_up = not _is_down(xml, link) and nodes_down.isdisjoint((src, dst))
        attributes = collect_attributes(values.items())
        builder.add_link(link, src, dst, attributes, directed=True, up=is_up)
    return builder.build()


def read_totem_matrix(xml: XmlFile) -> Topology:
    """Read the demands under a `<TrafficMatrixFile>` element."""
    xml.source.allow("unit")
    xml.fold_tags()
    inter_domain = xml.root.find("intertm")
    if inter_domain is not None:
        raise xml.locate(inter_domain).error("an InterTM has prefixes for destinations; give an IntraTM instead")
    matrices = xml.root.findall("intratm")
    if len(matrices) > 1:
        raise xml.locate(matrices[1]).error("a second matrix starts here; keep one in a file")
    unit = _unit(xml, "rate")
    if not unit:
        xml.locate(xml.root).note(
            "it states no unit, so its numbers are read as Mbit/s; "
            "if its domain has another, add ,unit=kbit/s or the like to the file's name"
        )
    builder = GraphBuilder(xml.source, xml.locate)
    for row in xml.root.iterfind("intratm/src"):
        for cell in row.iterfind("dst"):
            src, dst = row.get("id", ""), cell.get("id", "")
            builder.add_demand(cell, src, dst, with_unit(cell.text or "", unit))
            builder.add_missing_nodes(cell, src, dst)
    return builder.build()


def _unit(xml: XmlFile, kind: str) -> str:
    """Choose the unit of the file's numbers of a `kind`, "rate" or "time": the user's, the file's, or none."""
    chosen = xml.source.unit if kind == "rate" else xml.source.delay_unit
    for element in xml.root.iterfind("info/units/unit"):
        if element.get("type", "").lower() != _UNIT_TYPES[kind]:
            continue
        stated = element.get("value", "")
        if unit_kind(stated) != kind and not chosen:
            raise xml.locate(element).error(f"expected a unit such as {_DEFAULT_UNITS[kind]}, not {stated!r}")
        return xml.source.unit_for(kind, stated, xml.locate(element))
    return chosen


def _is_down(xml: XmlFile, element: Element) -> bool:
    return xml.text(element, "status").upper() == "DOWN"


def _end(link: Element, tag: str) -> str | None:
    end = link.find(tag)
    return None if end is None else end.get("node")


def _position(node: Element) -> dict[str, str]:
    """Get a node's coordinates. Anonymized files have zeros for them, which are no position."""
    location = node.find("location")
    if location is None:
        return {}
    coordinates = {axis: location.get(axis, "") for axis in ("longitude", "latitude")}
    is_known = any(text.strip("0.") for text in coordinates.values())
    return collect_attributes(coordinates.items()) if is_known else {}
