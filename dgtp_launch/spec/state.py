"""The names of the arrays in a model's state, as servers and stores hold it and checkpoints keep it."""

import numpy as np

PARAMETERS = "parameters"
"""The vector of trained parameters. The optimiser's vectors lie beside it, under names of their own."""
BUFFER = "buffer/"
"""The prefix of every other tensor of the model."""
LEARNED = "embeddings/"
"""The prefix of the learned embeddings, and of the optimiser's matrices beside them."""
EMBEDDINGS = LEARNED + PARAMETERS


def without_optimiser(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name: array
        for name, array in state.items()
        if name in (PARAMETERS, EMBEDDINGS) or name.startswith(BUFFER)
    }


def without_embeddings(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: array for name, array in state.items() if not name.startswith(LEARNED)}
