"""The fourth step turns columns into the numbers that a model takes and predicts."""
