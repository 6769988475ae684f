"""A trained model in the caller's own process."""
