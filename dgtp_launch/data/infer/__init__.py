"""The first step completes a schema: what the user left open is decided by evidence, and doubt is spoken."""
