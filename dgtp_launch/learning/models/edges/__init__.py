"""The built-in model for graphs whose edges have data or times."""
