"""Finding a placement."""
