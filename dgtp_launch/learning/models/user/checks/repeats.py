"""Evaluating the same nodes again, as they were and in another order, which should change nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.view import node_counts
from dgtp_launch.learning.models.user.made_up import made_up_batch
from dgtp_launch.learning.models.user.model import UserModel
from dgtp_launch.learning.models.user.notes import listed
from dgtp_launch.learning.models.user.tables import possible_tables
from dgtp_launch.learning.state import seed_generators
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelSpec

_TOLERANCE = 1e-3
_BY_ID = "by n_id, which forward can take as a parameter, or by dgl.NID"


def warnings_on_repeats(model: UserModel, spec: ModelSpec) -> list[str]:
    """The model is in evaluation mode."""
    warnings = []
    if tables := list(model.adaptation.tables):
        warnings.append(
            f"The model reads {listed(tables)} by place in the batch, so its outputs would depend on the "
            f"batch's order. It is given the rows of the batch's own nodes instead. Index a table {_BY_ID}."
        )
    with suppress(InputError), _shaken(model.module):  # a failure is for the rest of the trial to explain
        outputs = _rows(model, made_up_batch(spec, model.call.expands_once))
        follows = follows_order(model, spec)
        if follows is None or _is_random(lambda: model.made_up_scores(outputs)):
            warnings.append(
                f"The model's {'forward' if follows is None else 'decode'} gives other scores each time, "
                "even in evaluation. Give dropout training=self.training, and add noise only in training."
            )
        # A recurrent aggregator follows the neighbours' order by design.
        is_recurrent = any(isinstance(each, nn.RNNBase) for each in model.module.modules())
        if follows and (possible_tables(model.call) or not is_recurrent):
            warnings.append(
                "The model's outputs depend on the order of the nodes in a batch, where row i is not node i. "
                f"Index any table of nodes {_BY_ID}."
            )
    return warnings


@torch.no_grad()
def follows_order(model: UserModel, spec: ModelSpec) -> bool | None:
    """Whether a node's outputs change with its place in the batch. None if they change in any case."""

    def batch() -> Inputs:  # anew, since a model may change its inputs
        return made_up_batch(spec, model.call.expands_once)

    with _shaken(model.module):
        if _is_random(lambda: _rows(model, batch())):
            return None
        usual, order = _rows(model, batch()), _rotation(batch())
        return _differ(usual[order[: len(usual)]], _rows(model, _reordered(batch(), order)))


def _rows(model: UserModel, batch: Inputs) -> Tensor:
    """The targets' scores. While their place is not known, the first item that has a row for each target."""
    items = model.returned_items(batch)
    for item in items[min(model.adaptation.scores_place, len(items) - 1) :]:
        with suppress(InputError):
            return model.rows_of(item, batch)
    return model.target_rows(batch)


def _differ(first: Tensor, second: Tensor) -> bool:
    first, second = (each.float().nan_to_num(0, 0, 0) for each in (first, second))
    return bool((first - second).abs().max() > _TOLERANCE * first.abs().max())


def _is_random(evaluate: Callable[[], Tensor]) -> bool:
    results = []
    for seed in range(3):
        seed_generators(seed)
        results.append(evaluate())
    return any(_differ(results[0], each) for each in results[1:])


@contextmanager
def _shaken(module: nn.Module) -> Iterator[None]:
    """A table or gate that starts as a constant would hide what it does once it is trained."""
    constant = [
        (each.data, each.data.flatten()[0].item())
        for each in module.parameters()
        if each.is_floating_point() and each.numel() and not each.is_sparse and each.min() == each.max()
    ]
    generator = torch.Generator().manual_seed(0)
    for values, _ in constant:
        values.add_(torch.rand(values.shape, generator=generator), alpha=0.5)
    try:
        yield
    finally:
        for values, value in constant:
            values.fill_(value)


def _rotation(batch: Inputs) -> Tensor:
    """For each place, the node that moves there. Each stays among those of its hop and type."""
    counts = node_counts(batch)
    order = torch.arange(counts[0])
    groups = torch.bucketize(order, torch.tensor(counts[::-1]), right=True) * len(batch.rows)
    groups += batch.node_arrays.get("types", 0)
    for group in groups.unique():
        order[groups == group] = order[groups == group].roll(1)
    return order


def _reordered(batch: Inputs, order: Tensor) -> Inputs:
    """The same nodes with the same ids, features and neighbours. Each node's neighbours keep their order."""
    places, blocks = order.argsort(), []
    for block in batch.blocks:
        targets = order[: len(block.indptr) - 1]
        edges = torch.cat([torch.arange(int(block.indptr[i]), int(block.indptr[i + 1])) for i in targets])
        blocks.append(
            Block(
                nn.functional.pad(block.indptr.diff()[targets].cumsum(0), (1, 0)).int(),
                places[block.indices[edges]].int(),
                relations=None if block.relations is None else block.relations[edges],
                edge_data=None if block.edge_data is None else block.edge_data[edges],
            )
        )
    types = batch.node_arrays.get("types", torch.zeros_like(order))
    rows = [each[order[types == kind].argsort().argsort()] for kind, each in enumerate(batch.rows)]
    arrays = {name: values[order] for name, values in batch.node_arrays.items()}
    return replace(batch, rows=rows, blocks=blocks, node_arrays=arrays)
