"""Experiments on a user's model, which find the mistakes that raise no error."""
