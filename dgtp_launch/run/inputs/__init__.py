"""What a run is given, and checking it: its flags, its data and its model."""
