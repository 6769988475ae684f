"""A partition is written here in the formats of other systems."""
