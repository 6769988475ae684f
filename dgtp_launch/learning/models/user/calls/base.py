"""What every way of calling a user's model has in common."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from inspect import Parameter
from typing import Any, NamedTuple

from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.view import View

LAYER_HOOK = "forward_layer"


def is_from(module: nn.Module, library: str) -> bool:
    return any(kind.__module__.startswith(f"{library}.") for kind in type(module).__mro__)


def is_required(parameter: Parameter) -> bool:
    is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return parameter.default is Parameter.empty and not is_variadic


class Forward(NamedTuple):
    """What gives the nodes' outputs."""

    function: Callable[..., Any]
    parameters: list[Parameter]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]


class Call(ABC):
    arguments: str
    """As the user would write them."""
    expands_once = False
    """Whether the model gets one graph for all its layers, and may return a row for each node of it."""
    is_typed = False
    """Whether the model gets, and may return, a tensor for each type."""
    asks_for_edge_data = False
    """Whether a parameter shows that it does."""
    explanation = ""
    """What the arguments are, where their names do not say enough."""

    def __init__(self, module: nn.Module, forward: Forward, view: View) -> None:
        self.module, self.forward, self.view = module, forward, view

    @abstractmethod
    def __call__(self, inputs: Inputs) -> Any: ...

    @abstractmethod
    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        """Through the model's hook. The block's targets are the first of `rows`."""

    @abstractmethod
    def edge_data_names(self) -> dict[str, list[str]]:
        """Where the model finds edge data, and the fields that are there."""

    @property
    def has_hook(self) -> bool:
        """A model may have a helper of the same name, so the first parameter's name counts too."""
        hook = getattr(self.module, LAYER_HOOK, None)
        return inspect.ismethod(hook) and list(inspect.signature(hook).parameters)[:1] == ["depth"]

    @property
    def may_be_layerwise(self) -> bool:
        return self.has_hook

    def gpu_obstacle(self) -> str | None:
        return None
