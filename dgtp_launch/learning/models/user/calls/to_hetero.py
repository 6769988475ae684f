"""Giving a plain PyG model a copy of each layer for each relation.

`to_hetero` traces `forward`, which turns each use of `self.training` into a constant. That is undone here.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import fx, nn

from dgtp_launch.learning.models.user.calls.view import View
from dgtp_launch.learning.state import undisturbed_generators


def with_all_types(module: nn.Module, view: View) -> tuple[nn.Module, Callable[..., Any]]:
    """The new module, and the function that calls it in its present mode."""
    made, evaluating = _traced(module.train(), view), None
    # If only training can be traced, the trial warns of any noise that is left in evaluation.
    with undisturbed_generators(), suppress(Exception):
        if _branches_on_mode(module):
            evaluating = _sharing_layers(_traced(module.eval(), view), made)
    module.train()
    for name, parameter in module.named_parameters(recurse=False):  # which only a decoder can have used
        made.register_parameter(name, parameter)

    def forward(*arguments: Any, **named: Any) -> Any:
        return (made if made.training or evaluating is None else evaluating)(*arguments, **named)

    return made, forward


def follow_mode(module: nn.Module) -> bool:
    """Lets a traced module's `training=True` follow its mode again. Returns whether it had any."""
    if not isinstance(module, fx.GraphModule):
        return False
    fixed = [node for node in module.graph.nodes if node.kwargs.get("training") is True]
    for node in fixed:
        with module.graph.inserting_before(node), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the attribute is no parameter or buffer
            node.update_kwarg("training", module.graph.get_attr("training"))
    if fixed:
        module.recompile()
    return bool(fixed)


def _traced(module: nn.Module, view: View) -> fx.GraphModule:
    from torch_geometric.nn import to_hetero

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = to_hetero(module, (view.names, list(view.relations.values())))
    follow_mode(made)
    return made


def _branches_on_mode(module: nn.Module) -> bool:
    """Whether the modes differ in more than `follow_mode` mends."""
    from torch_geometric.nn.fx import symbolic_trace

    training, evaluating = (symbolic_trace(module.train(mode)).code for mode in (True, False))
    return training.replace("training = True", "training = False") != evaluating


def _sharing_layers(evaluating: fx.GraphModule, trained: nn.Module) -> nn.Module:
    """A layer that only evaluation calls has no trained copies, and keeps its own."""
    layers = dict(trained.named_modules(remove_duplicate=False))
    for node in evaluating.graph.nodes:
        if node.op == "call_module" and node.target in layers:
            owner, _, name = str(node.target).rpartition(".")
            setattr(evaluating.get_submodule(owner), name, layers[node.target])
    modes = {each: each.training for each in layers.values()}
    evaluating.eval()
    for each, mode in modes.items():
        each.training = mode
    return evaluating
