"""Plain methods that the launcher scores beside the model, to show whether training was worth it."""
