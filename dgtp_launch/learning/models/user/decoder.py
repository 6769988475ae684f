"""A user's own way to score a pair of nodes."""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

Decoder = Callable[[Tensor, Tensor], Any]


def find_decoder(module: nn.Module) -> Decoder | None:
    """`decode(sources, destinations)`, or PyG's `decode(z, edge_index)`."""
    decode: Any = getattr(module, "decode", None)
    if not callable(decode):
        return None
    names = _parameter_names(decode)
    if names[:1] == ["args"] and hasattr(module, "decoder"):  # PyG's GAE only hands them on
        decode = module.decoder
        names = _parameter_names(decode)
    if "sigmoid" in names:
        decode = partial(decode, sigmoid=False)
    if len(names) < 2 or not re.search("edge|index|idx|pairs", names[1]):
        return decode

    def by_index(sources: Tensor, destinations: Tensor) -> Any:
        pairs = torch.arange(2 * len(sources), device=sources.device).view(2, len(sources))
        return decode(torch.cat([sources, destinations]), pairs)

    return by_index


def _parameter_names(function: Any) -> list[str]:
    return list(
        inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    )
