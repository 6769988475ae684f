"""Descriptions of data: as it is asked for, read, partitioned and remembered by a run."""
