"""The second step reads what a schema describes into a `Dataset`."""
