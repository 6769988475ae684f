"""What the planner is given, and what it gives back."""
