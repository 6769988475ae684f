"""From the files that users bring to a checked graph."""
