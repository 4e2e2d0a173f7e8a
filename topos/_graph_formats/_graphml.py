"""GraphML, as the Topology Zoo, NetworkX and yEd write it."""

from fairmeter.topos._graph_formats._attributes import attributes_of, is_meaningful
from fairmeter.topos._graph_formats._builder import Graph
from fairmeter.topos._graph_formats._sndlib import from_xml
from fairmeter.topos._graph_formats._xml import Element, parse_xml
from fairmeter.topos._input import Source
from fairmeter.topos._topology import Topology


def read_graphml(source: Source) -> Topology:
    """An XML file's topology, be it GraphML or SNDlib's. Nested graphs are flattened."""
    source.allow("unit", "delay_unit", "directed")
    root, graph = parse_xml(source), Graph(source)
    if root.tag == "network":
        return from_xml(root, source)
    if root.tag != "graphml":
        raise graph.error(root.line, f"expected <graphml> or SNDlib's <network>, not <{root.tag}>")
    if others := list(root.all("graph"))[1:]:
        raise graph.error(others[0].line, "a second graph starts here; keep one in a file")
    for hyperedge in root.within("hyperedge"):
        raise graph.error(hyperedge.line, "a hyperedge is not a link; replace it with a node and edges")

    names = {}
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}, "graph": {}}
    for key in root.all("key"):
        identity = key.attributes.get("id", "")
        name = names[identity] = key.attributes.get("attr.name", identity)
        for kind, stated in defaults.items():
            if is_meaningful(name) and key.attributes.get("for", "all") in (kind, "all"):
                stated |= attributes_of([(name, key.value("default"))])

    def attributes(element: Element) -> dict[str, str]:
        keyed = ((data.attributes.get("key", ""), data.text) for data in element.all("data"))
        return defaults[element.tag] | _drawn(element) | attributes_of((names.get(k, k), text) for k, text in keyed)

    for part in root.within("graph"):
        graph.state_units(part.line, attributes(part))
        for node in part.all("node"):
            graph.add_node(node.line, node.attributes.get("id"), attributes(node))
        default = "true" if part.attributes.get("edgedefault", "").lower() == "directed" else "false"
        for edge in part.all("edge"):
            given = edge.attributes
            directed = given.get("directed", default).lower() in ("true", "1")
            graph.add_link(edge.line, given.get("source"), given.get("target"), attributes(edge), directed)
    return graph.topology()


def _drawn(element: Element) -> dict[str, str]:
    """The label and the position in yEd's drawing."""
    pairs = []
    for data in element.all("data"):
        if data.children:
            pairs += [("label", label.text) for label in data.within(f"{element.tag}label")][:1]
            pairs += [(axis, box.attributes.get(axis, "")) for box in data.within("geometry") for axis in "xy"][:2]
    return attributes_of(pairs)
