"""Reading what users write, and keeping what we store."""
