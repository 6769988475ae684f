"""Dividing the global batch among workers, and the parameters among servers."""
