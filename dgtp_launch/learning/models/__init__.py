"""The built-in models, and users' own."""
