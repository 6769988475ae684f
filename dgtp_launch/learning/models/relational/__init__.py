"""The built-in GraphSAGE for a heterogeneous graph."""
