"""A run at the launcher: its stages, legs, checkpoints and restarts."""
