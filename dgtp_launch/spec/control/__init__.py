"""What the launcher, the agents and the tasks say to each other."""
