"""The last step cuts a graph, and writes its parts."""
