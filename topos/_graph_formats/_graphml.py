"""Read GraphML, as the Topology Zoo, NetworkX and yEd write it.

NetworkX's reader interprets the keys, their defaults, the data and yEd's extensions. Nodes and edges go to a
`GraphBuilder` instead of a NetworkX graph, which would reorder the links, merge repeated ids, invent missing nodes and
drop nested graphs, all in silence.
"""

from collections import defaultdict
from typing import Any, cast
from xml.etree.ElementTree import Element

from networkx.readwrite.graphml import GraphMLReader

from fairmeter.topos._graph_formats._attributes import collect_attributes, is_meaningful
from fairmeter.topos._graph_formats._builder import GraphBuilder
from fairmeter.topos._graph_formats._xml import XmlFile
from fairmeter.topos._topology import Topology


def read_graphml(xml: XmlFile) -> Topology:
    """Read the file's one graph. Graphs that are nested in it are flattened."""
    graphs = xml.root.findall("graph")
    if len(graphs) > 1:
        raise xml.locate(graphs[1]).error("a second graph starts here; keep one in a file")
    hyperedge = xml.root.find(".//hyperedge")
    if hyperedge is not None:
        raise xml.locate(hyperedge).error("a hyperedge is not a link; replace it with a node and edges")

    reader = _AttributeReader(xml.root)
    builder = GraphBuilder(xml.source, xml.locate)
    for graph in xml.root.iter("graph"):
        builder.set_units(graph, reader.attributes(graph))
        for node in graph.iterfind("node"):
            builder.add_node(node, node.get("id"), reader.attributes(node))
        directed_by_default = graph.get("edgedefault", "").lower() == "directed"
        for edge in graph.iterfind("edge"):
            directed = edge.get("directed", str(directed_by_default)).lower() in ("true", "1")
            builder.add_link(edge, edge.get("source"), edge.get("target"), reader.attributes(edge), directed=directed)
    return builder.build()


class _AttributeReader:
    """Reads the attributes of a file's graphs, nodes and edges through NetworkX."""

    def __init__(self, root: Element) -> None:
        self._reader = cast(Any, GraphMLReader())  # its type stubs leave out what is used here
        self._reader.NS_GRAPHML = self._reader.NS_Y = ""  # `XmlFile` drops namespaces
        self._reader.python_type = defaultdict(lambda: str)  # values stay text, since they may have units

        # NetworkX needs every key to be declared, with a name and a type. Files that people write often lack these.
        for key in root.iterfind("key"):
            key.attrib.setdefault("attr.name", key.get("id", ""))
            key.attrib.setdefault("attr.type", "string")
        self._keys, defaults = self._reader.find_graphml_keys(root)
        for data in root.iter("data"):
            self._keys.setdefault(data.get("key"), {"name": data.get("key", ""), "type": str})

        self._defaults: dict[str, dict[str, str]] = {"graph": {}, "node": {}, "edge": {}}
        for key_id, value in defaults.items():
            name = self._keys[key_id]["name"]
            for tag, tag_defaults in self._defaults.items():
                if self._keys[key_id]["for"] in (tag, "all", None) and is_meaningful(name):
                    tag_defaults |= collect_attributes([(name, value)])

    def attributes(self, element: Element) -> dict[str, str]:
        """Collect an element's attributes. Plain data overrides yEd's drawing, which overrides the defaults."""
        drawn: list[tuple[str, str]] = []
        plain: list[tuple[str, str]] = []
        for data in element.iterfind("data"):
            parent = Element(element.tag)  # one at a time, since NetworkX would keep only the last of a repeated key
            parent.append(data)
            values = self._reader.decode_data_elements(self._keys, parent)
            pairs = drawn if len(data) else plain
            pairs.extend((key, value) for key, value in values.items() if value)
        return self._defaults[element.tag] | collect_attributes(drawn) | collect_attributes(plain)
