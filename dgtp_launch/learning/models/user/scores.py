"""From what a user's model returns to the scores that an objective takes."""

import re
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from dgtp_launch.learning.models.user.calls.view import TypedBatch, View
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import ModelSpec

Squash = Literal["sigmoid", "softmax"]
MAY_SQUASH = re.compile(r"sigmoid|(?<!log)(?<!log_)softmax", re.IGNORECASE)
_RESHAPING = re.compile("Slice|Select|Squeeze|Unsqueeze|View|Reshape|Alias|Clone|ToCopy")
_COLUMNS = {"classify": "one for each class", "regress": "one for each target", "link": "as --hidden says"}


def first_tensor(returned: Any, what: str) -> Tensor:
    found = returned[0] if isinstance(returned, tuple | list) and returned else returned
    if not isinstance(found, Tensor):
        raise InputError(
            f"{what} returned a {type(found).__name__}. "
            "Return a tensor of scores, or a tuple that starts with one."
        )
    return found


def items_of(returned: Any) -> list[Any]:
    return list(returned) if isinstance(returned, tuple | list) and returned else [returned]


def of_targets(scores: Tensor, counts: list[int], what: str, spec: ModelSpec, nodes: str = "nodes") -> Tensor:
    """`counts` are the numbers of rows that the model may return, down to the targets', which come first."""
    if counts[0] == 1 and scores.shape in ((), (spec.out_width,)):  # squeezed
        return scores[None]
    if scores.ndim and len(scores) in counts:
        return scores[: counts[-1]]
    wanted = f"{counts[0]} {'target ' * (len(counts) == 1)}{nodes}"
    is_whole = scores.ndim and len(scores) in (spec.nodes, *(each.nodes for each in spec.types.node_types))
    raise InputError(
        f"{what} returned scores of shape {list(scores.shape)} for {wanted}. Return one row for each."
        + " A batch is only a part of the graph, so index a table of all nodes by n_id or dgl.NID." * is_whole
    )


def of_typed_targets(returned: Any, batch: TypedBatch, view: View, expands_once: bool, what: str) -> Tensor:
    """In the targets' order. A type that the task does not read gets zeros, if it has no such scores."""
    found = returned[0] if isinstance(returned, tuple | list) and returned else returned
    spec, needed = view.spec, [view.names[kind] for kind in view.spec.output_types]
    if not isinstance(found, Mapping | torch.nn.ParameterDict):
        if len(needed) > 1:
            raise InputError(
                f"{what} returned one {type(found).__name__}, but the links join "
                f"{' and '.join(needed)} nodes. Return a dict with the outputs of each type."
            )
        found = {needed[0]: first_tensor(found, what)}
    counts = {name: [each[name] for each in batch.counts[0 if expands_once else -1 :]] for name in view.names}
    scores = {}
    for name in needed:
        if isinstance(found.get(name), Tensor):
            scores[name] = of_targets(found[name], counts[name], what, spec, f"{name} nodes")
        elif counts[name][-1]:
            raise InputError(
                f"{what} returned nothing for the {name} nodes, which the task needs. Check --target, and "
                "that each layer has a relation that leads to them. Reverse relations are called rev_NAME, "
                "and --directed leaves them out."
            )
    scores = {name: rows for name, rows in scores.items() if len(rows)} or scores
    first, targets = next(iter(scores.values())), sum(batch.counts[-1].values())
    if len(first) == targets:
        return first
    made = first.new_zeros(targets, *first.shape[1:])
    for name, members in batch.members.items():
        rows, count = scores.get(name, found.get(name)), counts[name][-1]
        if isinstance(rows, Tensor) and rows.shape[1:] == first.shape[1:] and len(rows) in counts[name]:
            made.index_copy_(0, members[:count], rows[:count])
        elif name in scores:
            raise InputError(
                f"{what} returned rows of different widths for {' and '.join(needed)}. Make them equal."
            )
    return made


def squash_of(scores: Tensor) -> Squash | None:
    """The last operation that made them, if it made them probabilities."""
    step = scores.grad_fn
    while step and _RESHAPING.match(step.name()):
        step = step.next_functions[0][0]
    name = step.name() if step else ""
    return "sigmoid" if name.startswith("Sigmoid") else "softmax" if name.startswith("Softmax") else None


def unsquashed(scores: Tensor, squash: Squash | None) -> Tensor:
    """Every loss takes logits. A probability in their place would never say no."""
    if squash == "sigmoid":
        return scores.logit(eps=torch.finfo(scores.dtype).eps)
    return scores.clamp(min=torch.finfo(scores.dtype).tiny).log() if squash else scores


def with_all_columns(scores: Tensor, spec: ModelSpec, name: str) -> Tensor:
    columns = scores[:, None] if scores.ndim == 1 else scores
    if spec.two_classes and columns.shape[1:] == (1,):
        # Cross-entropy of (0, logit) is the logit's binary cross-entropy.
        return torch.cat([torch.zeros_like(columns), columns], 1)
    if columns.shape[1:] == (spec.out_width,):
        return columns
    fix = "Average or flatten its heads." if scores.ndim > 2 else "Give its last layer that width."
    raise InputError(
        f"{name} returned scores of shape {list(scores.shape)}, but each node needs a row of "
        f"{spec.out_width}, {_COLUMNS[spec.task]}. {fix}"
    )
