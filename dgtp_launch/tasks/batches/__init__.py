"""Building a batch: its layers hop by hop, then its feature rows."""
