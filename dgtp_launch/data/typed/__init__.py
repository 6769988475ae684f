"""From sets of nodes and of edges, by type, to one graph."""
