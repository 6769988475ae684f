"""From a profile or a scenario to the model that is simulated."""
