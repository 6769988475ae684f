"""The ways in which a user's `forward` can take a batch."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.sums import edge_targets

LAYER_HOOK = "forward_layer"


def edge_index(block: Block) -> Tensor:
    return torch.stack([block.indices, edge_targets(block)]).long()


def node_counts(inputs: Inputs) -> list[int]:
    """Of each block's sources, and then of the last one's targets."""
    return [sum(map(len, inputs.rows)), *(len(block.indptr) - 1 for block in inputs.blocks)]


def is_from(module: nn.Module, library: str) -> bool:
    return any(kind.__module__.startswith(f"{library}.") for kind in type(module).__mro__)


class Call(ABC):
    arguments: str
    """As the user would write them."""
    expands_once = False
    """Whether the model gets one graph for all its layers, and may return a row for each node of it."""

    def __init__(self, module: nn.Module, forward: Callable[..., Any]) -> None:
        self._module, self._forward = module, forward

    @abstractmethod
    def __call__(self, inputs: Inputs) -> Any: ...

    @abstractmethod
    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        """Through the model's hook. The block's targets are the first of `rows`."""

    @property
    def has_hook(self) -> bool:
        """A model may have a helper of the same name, so the first parameter's name counts too."""
        hook = getattr(self._module, LAYER_HOOK, None)
        return inspect.ismethod(hook) and list(inspect.signature(hook).parameters)[:1] == ["depth"]

    @property
    def may_be_layerwise(self) -> bool:
        return self.has_hook

    def gpu_obstacle(self) -> str | None:
        return None
