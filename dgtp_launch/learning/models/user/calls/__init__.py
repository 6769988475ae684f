"""The ways in which a user's `forward` can take a batch."""
