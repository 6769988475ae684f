"""The third step decides which nodes or links are for training, validation and the test."""
