"""A dataset's edges are sorted here into the in-neighbours that samplers draw from."""
