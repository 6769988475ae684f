"""Placement and flow scheduling. No torch and no I/O."""
