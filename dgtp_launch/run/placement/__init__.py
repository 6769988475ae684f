"""What the planner is told about a run, and what becomes of its answer."""
