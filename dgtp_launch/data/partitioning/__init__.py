"""From a graph to the parts on the disk."""
