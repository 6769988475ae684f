"""The streaming partitioner reads the edges in order, and holds only a few values for each node."""
