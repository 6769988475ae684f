"""Which model a job trains, and what trying it on a host has shown."""

import math
from typing import Literal

import numpy as np
from pydantic import BaseModel

from dgtp_launch.spec.dataset import TaskKind

BUILT_IN_MODELS = ("sage", "gcn", "gat")
# The names in a model's state: the vector of trained parameters, and the prefix of every other tensor.
PARAMETERS, BUFFER = "parameters", "buffer/"


class ModelCode(BaseModel, frozen=True):
    """A user's model, as it travels to the hosts."""

    path: str
    """The file that --model names."""
    name: str
    source: str
    libraries: list[str] = []
    """Heavy modules that it will import, for each host to load once."""

    @property
    def identity(self) -> str:
        """All the text that decides the model. For one file, that file's."""
        return self.source


class ModelSpec(BaseModel, frozen=True):
    """All that it takes to build the model."""

    built_in: str | None
    code: ModelCode | None
    arguments: list[str]
    """Each KEY=VALUE of --model-arg."""
    task: TaskKind
    nodes: int
    in_width: int
    hidden: int
    out_width: int
    two_classes: bool
    """Whether each node is in exactly one of two classes, so that one logit would do."""
    layers: int
    dropout: float
    seed: int


class TensorInfo(BaseModel, frozen=True):
    name: str
    shape: tuple[int, ...]
    dtype: str
    """NumPy's name for the type in which it travels."""
    trained: bool
    """False for buffers, and for parameters that take no gradient."""


class ModelTraits(BaseModel, frozen=True):
    tensors: list[TensorInfo] = []
    """Parameters, then buffers."""
    expands_once: bool = False
    """Whether a node gets neighbours only at the hop that first reaches it, as in PyG's NeighborLoader."""
    node_arrays: list[Literal["ranks", "degrees"]] = []
    """What it wants in `Inputs.node_arrays`."""
    layerwise: bool = False
    """Whether it has `message` and `combine`."""
    own_decoder: bool = False
    gpu_obstacle: str | None = None
    """Why it could not run on this host's GPUs, if there were any."""
    notes: list[str] = []
    """For the user: how the model is built and called."""

    @property
    def parameter_count(self) -> int:
        return sum(math.prod(tensor.shape) for tensor in self.tensors if tensor.trained)


def without_optimiser(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: array for name, array in state.items() if name == PARAMETERS or name.startswith(BUFFER)}
