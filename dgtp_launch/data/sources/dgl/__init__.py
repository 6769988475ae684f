"""DGL's binary files: a saved graph, and a partition."""
