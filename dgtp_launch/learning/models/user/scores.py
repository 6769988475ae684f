"""From what a user's model returns to the scores that an objective takes."""

import re
from typing import Any, Literal

import torch
from torch import Tensor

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
