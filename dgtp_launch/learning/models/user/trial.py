"""Trying a user's model on made-up inputs, to learn its traits or to say what is wrong with it."""

import dataclasses
import inspect
import re
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.base import LAYER_HOOK, Forward
from dgtp_launch.learning.models.user.calls.choice import PAIRS, scores_pairs_itself
from dgtp_launch.learning.models.user.checks.adapting import find_adaptation
from dgtp_launch.learning.models.user.checks.experiments import Experiments
from dgtp_launch.learning.models.user.checks.gradients import warnings_on_gradients
from dgtp_launch.learning.models.user.checks.options import warnings_on_sizes
from dgtp_launch.learning.models.user.checks.repeats import warnings_on_repeats
from dgtp_launch.learning.models.user.made_up import made_up_batch, made_up_graph
from dgtp_launch.learning.models.user.model import UserModel
from dgtp_launch.learning.models.user.notes import notes_on_edge_data
from dgtp_launch.learning.models.user.scores import first_tensor
from dgtp_launch.learning.state import describe_tensors, seed_generators
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelSpec, ModelTraits, NodeArray

_MOST_LAYERS = 8
_COUNTS_OF_HOPS = ("K", "num_layers", "k", "_k", "_n_steps")
_CHUNK_NODES, _TOLERANCE = 3, 1e-3


def try_user_model(spec: ModelSpec) -> ModelTraits:
    assert spec.code
    experiments = Experiments(spec)
    adaptation = spec.code.adaptation or find_adaptation(experiments)
    warnings = warnings_on_sizes(experiments, adaptation)
    model = experiments.build(adaptation)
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
    warnings += warnings_on_gradients(model, spec)
    model.module.eval()
    with torch.no_grad():
        notes = model.notes + _notes_on_depth(model, spec)
        warnings += warnings_on_repeats(model, spec)
        for parameter in model.module.parameters():  # or a forgotten bias, norm or gate would not show
            parameter.add_(torch.randn_like(parameter), alpha=0.1 * (parameter.ndim < 2))
        if scores_pairs_itself(model.module):
            _check_halves(model, spec)
        has_types = spec.by_type
        layerwise = not has_types and call.may_be_layerwise and _agrees_by_layers(model, spec)
        node_arrays: list[NodeArray] = ["ranks"] if layerwise or _needs_ids(model, spec) else []
        edge_data = spec.types.edge_width > 0 and _uses_edge_data(model, spec)
        follows_ids, id_obstacle = (
            _try_ids(model, spec) if node_arrays and spec.highest_ids else (False, None)
        )
    return ModelTraits(
        tensors=tensors,
        expands_once=call.expands_once,
        node_arrays=[*node_arrays, "types"] if has_types else node_arrays,
        edge_data=edge_data,
        layerwise=layerwise,
        own_decoder=model.decoder is not None,
        gpu_obstacle=call.gpu_obstacle(),
        follows_ids=follows_ids,
        id_obstacle=id_obstacle,
        notes=notes + notes_on_edge_data(call, edge_data),
        warnings=warnings,
        adaptation=adaptation,
    )


def _layers(count: int) -> str:
    return f"{count} layer{'s' * (count > 1)}"


def _scores(model: UserModel, batch: Inputs) -> Tensor:
    return model.made_up_scores(model.outputs(batch))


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


def _passes_messages(layer: object) -> bool:
    kind = type(layer)
    is_dgls = kind.__module__.startswith("dgl.nn.pytorch.conv.") and kind.__name__.endswith("Conv")
    return is_dgls or hasattr(layer, "propagate")


def _notes_on_depth(model: UserModel, spec: ModelSpec) -> list[str]:
    """Evaluates it. On one graph a model runs with any number of hops, so a mismatch is worth only a note."""
    used: list[object] = []
    layers = list(filter(_passes_messages, model.module.modules()))
    hooks = [each.register_forward_pre_hook(lambda layer, _: used.append(layer)) for each in layers]
    _scores(model, made_up_batch(spec, model.call.expands_once))
    for hook in hooks:
        hook.remove()
    takes_many_hops = any(hasattr(each, name) for each in used for name in _COUNTS_OF_HOPS)
    if not model.call.expands_once or model.call.is_typed or len(used) in (0, spec.layers) or takes_many_hops:
        return []
    return [
        f"The model calls {_layers(len(used))} that pass messages, but --fanout samples for {spec.layers}. "
        "It is usual to give one entry for each."
    ]


def _needs_ids(model: UserModel, spec: ModelSpec) -> bool:
    """If its text names them, or if it fails without them, as code installed on the host may."""
    assert spec.code
    if spec.code.names_ids or "n_id" in model.call.arguments:
        return True
    batch = made_up_batch(spec, model.call.expands_once)
    del batch.node_arrays["ranks"]
    with suppress(InputError):
        model.outputs(batch)
        return False
    return True


def _try_ids(model: UserModel, spec: ModelSpec) -> tuple[bool, str | None]:
    """Finds out whether the outputs change with the graph's highest ids, and how the model fails on them."""
    model.module.eval()
    for parameter in model.module.parameters():  # or a table that starts as zeros would not show
        if parameter.is_floating_point():
            parameter.add_(torch.randn_like(parameter), alpha=0.01)

    def outputs(highest: bool) -> Tensor:
        batch = made_up_batch(spec, model.call.expands_once)
        if highest:
            ranks = batch.node_arrays["ranks"]
            ranks[:] = torch.tensor(spec.highest_ids)[batch.node_arrays.get("types", 0)]
        seed_generators(0)
        return model.outputs(batch).nan_to_num()

    usual = outputs(highest=False)
    try:
        return not torch.equal(outputs(highest=True), usual), None
    except InputError as error:
        return True, str(error).partition("\n")[0]


def _uses_edge_data(model: UserModel, spec: ModelSpec) -> bool:
    """If it names them, or if without them it fails or gives other outputs."""
    assert spec.code
    if model.call.asks_for_edge_data:
        return True
    given = model.call.edge_data_names()
    words = [rf"\.{key}(_dict)?\b" for key in given if key != "edata"]
    words += [rf"data(\[|\.get\()[\"']{re.escape(name)}[\"']" for name in given.get("edata", [])]
    if not given or re.search("|".join(words), spec.code.identity):
        return bool(given)

    def outputs(with_data: bool, training: bool) -> Tensor:
        batch = made_up_batch(spec, model.call.expands_once)
        blocks = [block if with_data else block._replace(edge_data=None) for block in batch.blocks]
        seed_generators(0)
        model.module.train(training)
        return model.outputs(dataclasses.replace(batch, blocks=blocks)).nan_to_num()

    with suppress(InputError):
        return not all(torch.equal(outputs(True, mode), outputs(False, mode)) for mode in (False, True))
    return True


def _check_halves(model: UserModel, spec: ModelSpec) -> None:
    """The encoder and the decoder are called apart, so `forward` must do nothing else."""
    module: Any = model.module
    batch, pairs = made_up_batch(spec, True), torch.tensor([[0, 1], [2, 3]])
    others = [each for each in inspect.signature(module.forward).parameters.values() if each.name != PAIRS]
    whole = type(model.call)(module, Forward(partial(module, **{PAIRS: pairs}), others), model.call.view)
    with suppress(Exception):
        halves = first_tensor(module.decoder(model.call(batch), pairs), "decoder")
        if torch.allclose(first_tensor(whole(batch), "forward").flatten(), halves.flatten(), atol=_TOLERANCE):
            return
    raise InputError(
        f"The model's forward takes {PAIRS}, and does more than call its encoder and then its decoder. "
        f"Let forward return the nodes' outputs, and score pairs in a method decode(z, {PAIRS})."
    )


def _agrees_by_layers(model: UserModel, spec: ModelSpec) -> bool:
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
    rows, (indptr, indices, *_, data), ranks = graph.rows[0], graph.blocks[-1], graph.node_arrays["ranks"]
    for depth in range(len(graph.blocks)):
        messages, made = model.message(depth, rows, graph.node_arrays), []
        for start in range(0, len(rows), _CHUNK_NODES):
            own, offsets = slice(start, start + _CHUNK_NODES), indptr[start : start + _CHUNK_NODES + 1]
            edges = slice(int(offsets[0]), int(offsets[-1]))
            block = Block(
                offsets - offsets[0], indices[edges], edge_data=None if data is None else data[edges]
            )
            made.append(model.combine(depth, block, rows[own], messages, {"ranks": ranks[own]}))
        rows = torch.cat(made)
    return rows
