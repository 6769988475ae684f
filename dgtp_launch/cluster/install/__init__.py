"""Putting the launcher's own code, and what it needs, on the hosts."""
