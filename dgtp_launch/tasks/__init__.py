"""The processes that train: stores, samplers, workers and parameter servers."""
