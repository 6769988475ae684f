"""Finding the parameters that training would never change."""

import re
from contextlib import suppress
from typing import Any

from torch import Tensor, nn

from dgtp_launch.learning.models.base import RELATION_VECTORS
from dgtp_launch.learning.models.user.calls.base import is_from
from dgtp_launch.learning.models.user.calls.view import View
from dgtp_launch.learning.models.user.made_up import made_up_batch
from dgtp_launch.learning.models.user.model import UserModel
from dgtp_launch.learning.models.user.notes import listed
from dgtp_launch.learning.state import seed_generators
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelSpec

# A model may skip layers at random, so a parameter has this many steps to get a gradient.
_STEPS = 8


def warnings_on_gradients(model: UserModel, spec: ModelSpec) -> list[str]:
    """The model is in training mode, and has had one backward pass."""
    idle, strays, returns_more = _idle(model), set(), False
    own = set(map(id, model.module.parameters()))
    with suppress(InputError):
        for step in range(_STEPS):
            seed_generators(step)
            batch = made_up_batch(spec, model.call.expands_once)
            scores = model.made_up_scores(model.outputs(batch))
            strays |= {each for each in _parameters_behind(scores) if id(each) not in own}
            with model.blamed():
                scores.sum().backward()
            if not (idle := _idle(model)):
                break
        returns_more = (
            bool(idle) and len(model.returned_items(made_up_batch(spec, model.call.expands_once))) > 1
        )
    warnings = []
    if idle:
        fix = "Use it on the way to the scores, without detach, or remove it."
        if returns_more:
            fix = (
                f"The loss takes only item {model.adaptation.scores_place} of what the model returns, "
                "counting from 0. If the scores are another, return them first."
            )
        warnings.append(
            f"The model's {listed(idle)} {'get' if idle[1:] else 'gets'} no gradient, "
            f"and will not be trained. {fix}"
        )
    if strays:
        fix = (
            "Make layers in __init__, and keep them in an nn.ModuleList or nn.ModuleDict, not a list or dict."
        )
        if strays & set(model.written.parameters()):
            fix = "to_hetero copies the layers that forward calls, so give decode layers of its own."
        shapes = [str(list(shape)) for shape in sorted({each.shape for each in strays})]
        warnings.append(
            f"The scores depend on parameters of shape {listed(shapes)} that are not among the model's "
            f"parameters(), so they are neither trained nor saved. {fix}"
        )
    return warnings


def _parameters_behind(scores: Tensor) -> list[nn.Parameter]:
    waiting: list[Any] = [scores.grad_fn]
    seen = set()
    while waiting:
        if (step := waiting.pop()) is not None and step not in seen:
            seen.add(step)
            waiting += [each for each, _ in step.next_functions]
    return [step.variable for step in seen if isinstance(getattr(step, "variable", None), nn.Parameter)]


def _idle(model: UserModel) -> list[str]:
    """The parts in which no parameter has a gradient."""
    has_gradient: dict[str, bool] = {}
    for name, parameter in model.module.named_parameters():
        if parameter.requires_grad and name != RELATION_VECTORS:
            part = _part(model.module, name, model.call.view)
            has_gradient[part] = has_gradient.get(part, False) or parameter.grad is not None
    return [part for part, has in has_gradient.items() if not has]


def _part(module: nn.Module, name: str, view: View) -> str:
    """The layer that a parameter is judged with.

    A library's layer may have weights for options that are off. Of the copies for each type or relation,
    the last layer's often lead to no target. Neither is the user's mistake.
    """
    steps, kinds = name.split("."), []
    if view.spec.by_type:
        kinds = [*view.names, *(each.name or "" for each in view.spec.types.relations)]
    for depth in range(1, len(steps)):
        path = ".".join(steps[:depth])
        layer = module.get_submodule(path)
        is_library = any(is_from(layer, library) for library in ("dgl", "torch_geometric"))
        has_copies = isinstance(layer, nn.ModuleDict | nn.ParameterDict) and view.spec.by_type
        if is_library or has_copies or any(_mentions(steps[depth], kind) for kind in kinds):
            return path
    if view.spec.by_type:  # a list may hold a copy for each relation too
        return steps[0]
    owner = module.get_submodule(path := name.rpartition(".")[0])
    return path if path and type(owner).__module__.startswith("torch.") else name


def _mentions(attribute: str, kind: str) -> bool:
    return bool(kind) and bool(re.search(rf"(?<![^\W_]){re.escape(kind)}(?![^\W_])", attribute))
