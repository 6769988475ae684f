"""A user's own way to score a pair of nodes."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.user.calls.choice import scores_pairs_itself

Decoder = Callable[[Tensor, Tensor, Tensor], Any]
"""Takes the outputs of the pairs' sources and destinations, and the pairs' relations."""
_RELATION = re.compile(r"r|rel(ation)?s?(_?(ids?|idx|index|types?))?|e(dge_?)?types?")


def find_decoder(module: nn.Module, type_names: list[str]) -> Decoder | None:
    """`decode(sources, destinations)`, or PyG's `decode(z, edge_index)`. Either may take relations too."""
    decode: Any = getattr(module, "decoder" if scores_pairs_itself(module) else "decode", None)
    if not callable(decode):
        return None
    names = _parameter_names(decode)
    if names[:1] == ["args"] and hasattr(module, "decoder"):  # PyG's GAE only hands them on
        decode = module.decoder
        names = _parameter_names(decode)
    if "sigmoid" in names:
        decode = partial(decode, sigmoid=False)
    relation = next(filter(_RELATION.fullmatch, names[1:]), None) if len(names) > 2 else None
    is_between = names[1:2] == [relation]  # as in (head, relation, tail)
    names = [name for name in names if name != relation]

    def decoder(sources: Tensor, destinations: Tensor, relations: Tensor) -> Any:
        given: list[Any] = [sources, destinations]
        if len(names) > 1 and re.search("edge|index|idx|pairs", names[1]):
            rows = torch.cat(given)
            pairs = torch.arange(len(rows), device=rows.device).view(2, len(sources))
            given = [dict.fromkeys(type_names, rows) if names[0].endswith("dict") else rows, pairs]
        if is_between:
            return decode(given[0], relations, given[1])
        return decode(*given, **({relation: relations} if relation else {}))

    return decoder


def _parameter_names(function: Any) -> list[str]:
    return list(
        inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    )
