"""Trying a user's model on made-up inputs, to learn its traits or to say what is wrong with it."""

import dataclasses
import re
from contextlib import suppress

import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls import LAYER_HOOK
from dgtp_launch.learning.models.user.made_up import made_up_batch, made_up_graph
from dgtp_launch.learning.models.user.model import UserModel
from dgtp_launch.learning.state import describe_tensors
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelSpec, ModelTraits

_NAMES_IDS = re.compile(r"\b(NID|_ID|n_id)\b")
_MOST_LAYERS = 8
_CHUNK_NODES, _TOLERANCE = 3, 1e-3


def try_user_model(model: UserModel, spec: ModelSpec) -> ModelTraits:
    """This spoils the model."""
    tensors, call = describe_tensors(model.module), model.call
    try:
        _train(model, made_up_batch(spec, call.expands_once))
    except InputError as error:
        if layers := _fitting_layers(model, spec):
            raise InputError(
                f"The model has {_layers(layers)}, but --fanout gives it {spec.layers}, one for each entry. "
                f"Write, for example, --fanout {','.join(['10'] * layers)}."
            ) from error
        raise
    model.module.eval()
    with torch.no_grad():
        notes = model.notes + _notes_on_depth(model, spec)
        layerwise = call.may_be_layerwise and _agrees_by_layers(model, spec)
        wants_ids = layerwise or _needs_ids(model, spec)
    return ModelTraits(
        tensors=tensors,
        expands_once=call.expands_once,
        node_arrays=["ranks"] if wants_ids else [],
        layerwise=layerwise,
        gpu_obstacle=call.gpu_obstacle(),
        notes=notes,
    )


def _layers(count: int) -> str:
    return f"{count} layer{'s' * (count > 1)}"


def _scores(model: UserModel, batch: Inputs) -> Tensor:
    outputs = model.outputs(batch)
    return model.decode(outputs, outputs.flip(0)) if model.decoder else outputs


def _train(model: UserModel, batch: Inputs) -> None:
    model.module.train()
    if not (scores := _scores(model, batch)).requires_grad:
        raise InputError("The model's outputs have no gradient. Return scores, without argmax or detach.")
    with model.blamed():
        scores.sum().backward()


@torch.no_grad()
def _fitting_layers(model: UserModel, spec: ModelSpec) -> int | None:
    """Another number of blocks with which the model works, if the number is what is wrong."""

    def works(hops: int) -> bool:
        with suppress(InputError):
            model.outputs(made_up_batch(spec, expands_once=False, hops=hops))
            return True
        return False

    if model.call.expands_once or works(spec.layers):
        return None
    nearest_first = sorted(range(1, _MOST_LAYERS + 1), key=lambda hops: abs(hops - spec.layers))
    return next(filter(works, nearest_first), None)


def _notes_on_depth(model: UserModel, spec: ModelSpec) -> list[str]:
    """Evaluates it. A PyG model runs with any number of hops, so a mismatch is worth only a note."""
    used: list[object] = []
    layers = [each for each in model.module.modules() if hasattr(each, "propagate")]
    hooks = [each.register_forward_pre_hook(lambda layer, _: used.append(layer)) for each in layers]
    _scores(model, made_up_batch(spec, model.call.expands_once))
    for hook in hooks:
        hook.remove()
    takes_many_hops = any(hasattr(each, "K") or hasattr(each, "num_layers") for each in used)
    if not model.call.expands_once or len(used) in (0, spec.layers) or takes_many_hops:
        return []
    return [
        f"The model calls {_layers(len(used))} that pass messages, but --fanout samples for {spec.layers}. "
        "It is usual to give one entry for each."
    ]


def _needs_ids(model: UserModel, spec: ModelSpec) -> bool:
    """If its text names them, or if it fails without them, as code installed on the host may."""
    assert spec.code
    if _NAMES_IDS.search(spec.code.identity) or "n_id" in model.call.arguments:
        return True
    with suppress(InputError):
        model.outputs(dataclasses.replace(made_up_batch(spec, model.call.expands_once), node_arrays={}))
        return False
    return True


def _agrees_by_layers(model: UserModel, spec: ModelSpec) -> bool:
    for parameter in model.module.parameters():  # or a forgotten bias or norm would not show
        parameter.add_(torch.randn_like(parameter), alpha=0.1 * (parameter.ndim < 2))
    graph = made_up_graph(spec, model.call.expands_once)
    try:
        whole, by_layers = model.outputs(graph).float(), _by_layers(model, graph)
    except InputError:
        if model.call.has_hook:
            raise
        return False
    scale = float(whole.nan_to_num().abs().max())
    agrees = torch.allclose(by_layers, whole, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)
    if not agrees and model.call.has_hook:
        raise InputError(
            f"The model's {LAYER_HOOK}, called for each of {_layers(spec.layers)}, does not give what "
            "its forward gives. It must do all of a layer's work, from a node's own neighbours alone; a "
            "layer that counts the neighbours' edges, as GCN's does, cannot. Correct it, or remove it."
        )
    return agrees


def _by_layers(model: UserModel, graph: Inputs) -> Tensor:
    """A few nodes at a time, as on a real graph."""
    rows, (indptr, indices, *_), ranks = graph.rows[0], graph.blocks[-1], graph.node_arrays["ranks"]
    for depth in range(len(graph.blocks)):
        messages, made = model.message(depth, rows, graph.node_arrays), []
        for start in range(0, len(rows), _CHUNK_NODES):
            own, offsets = slice(start, start + _CHUNK_NODES), indptr[start : start + _CHUNK_NODES + 1]
            block = Block(offsets - offsets[0], indices[offsets[0] : offsets[-1]])
            made.append(model.combine(depth, block, rows[own], messages, {"ranks": ranks[own]}))
        rows = torch.cat(made)
    return rows
