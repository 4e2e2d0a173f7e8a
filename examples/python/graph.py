"""Allocate on a NetworkX graph. Needs no privileges."""

import networkx as nx

import fairmeter

graph = nx.grid_2d_graph(3, 3)
nx.set_edge_attributes(graph, 10, "capacity")
pairs = [((0, 0), (2, 2)), ((0, 0), (0, 2)), ((0, 0), (0, 1), 2)]  # the last wants only 2 Mbit/s

for policy in ("maxmin", "maxmin-multipath"):
    print(policy)
    for share in fairmeter.allocate(graph, pairs, policy).flows:
        print(f"  {share.flow.name}: {share.rate:.1f} Mbit/s")
