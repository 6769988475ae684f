"""What a predictor does: outputs for all of its nodes, and answers from them."""
