"""The data layer takes a user's files to parts on the disk: infer, ingest, split, encode, partition."""
