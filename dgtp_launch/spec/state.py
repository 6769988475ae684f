"""The names of the arrays in a model's state, as servers and stores hold it and checkpoints keep it."""

from collections.abc import Sequence

import numpy as np

PARAMETERS = "parameters"
"""The vector of trained parameters. The optimiser's vectors lie beside it, under names of their own."""
BUFFER = "buffer/"
"""The prefix of every other tensor of the model."""
LEARNED = "embeddings/"
"""The prefix of the learned embeddings, and of the optimiser's matrices beside them."""
EMBEDDINGS = LEARNED + PARAMETERS
ROW_NUMBERS = "row_numbers"
"""Beside a piece of a learned matrix: which rows of the part's table it has."""

NOTHING_SAVED = -1
"""Stands for the iterations of the last checkpoint while there is none. Every row has changed since."""
MOST_SNAPSHOTS = 5
"""A task keeps the newest and the best epoch's, two being fetched, and one that awaits validation."""


def learned_matrices(optimiser_state_names: Sequence[str]) -> list[str]:
    return [EMBEDDINGS, *(LEARNED + name for name in optimiser_state_names)]


def learned_row_bytes(width: int, optimiser_state_names: Sequence[str]) -> int:
    """Returns the memory that a store needs for each row. A snapshot's values lie on the host's disk.

    The table and each snapshot have two 8-byte numbers for a row: where it is, and when it last changed.
    """
    return 4 * width * len(learned_matrices(optimiser_state_names)) + 16 * (1 + MOST_SNAPSHOTS)


def without_optimiser(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: array for name, array in state.items() if name == PARAMETERS or name.startswith(BUFFER)}
