"""Read other programs' graph files, and the networks of the topohub package.

`_detection` picks the reader for a file. A reader only parses: it hands nodes, links and demands to a `GraphBuilder`,
with their attributes as text. The builder names the nodes, finds capacities and delays (`_attributes`), counts the
items against the limits and makes the warnings, so all formats behave alike.

DOT is parsed by pydot, XML by defusedxml and GraphML's data by NetworkX. GML has a parser here, since NetworkX's
refuses the Topology Zoo's files.
"""
