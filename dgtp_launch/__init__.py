"""Train a graph neural network on machines you can reach by SSH."""
