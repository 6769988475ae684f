"""Time, foreign keys and listed examples: what makes a graph one of events."""
