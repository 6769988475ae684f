"""Typed values that every other package shares."""
