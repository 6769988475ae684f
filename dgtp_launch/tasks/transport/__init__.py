"""Channels between tasks."""
