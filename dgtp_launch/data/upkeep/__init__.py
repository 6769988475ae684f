"""The data folder keeps a record of who uses its content, so that `clean` can tell what is old."""
