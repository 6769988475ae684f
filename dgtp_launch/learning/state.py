"""A model's tensors as named arrays.

The trained parameters are one `float32` vector, so that servers can share it in any proportion. Every other
tensor keeps its own name and type, so that no integer passes through a float.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor, nn

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import TensorInfo
from dgtp_launch.spec.state import BUFFER, PARAMETERS


def seed_generators(seed: int) -> None:
    """A user's model may draw from any of the three."""
    torch.manual_seed(seed)
    np.random.seed([seed & 0xFFFFFFFF, seed >> 32])
    random.seed(seed)


@contextmanager
def undisturbed_generators() -> Iterator[None]:
    """What the block draws makes no difference to later draws."""
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])


def load_saved(module: nn.Module, file: Path | BinaryIO, name: str) -> None:
    """Gives the module the weights of a run's model.pt. An error calls the file `name`."""
    try:
        module.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    except Exception as error:
        raise InputError(
            f"{name} is damaged, or does not fit its model or this graph: "
            f"{' '.join(str(error).split())[:300]}\n`dgtp-launch --resume` writes it again."
        ) from None


def _as_array(tensor: Tensor) -> np.ndarray:
    dense = tensor.detach().to_dense().cpu()
    return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()


def _flat(tensors: list[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().reshape(-1).float() for tensor in tensors]).cpu().numpy()


def _named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return dict(module.named_parameters()) | dict(module.named_buffers())


def describe_tensors(module: nn.Module) -> list[TensorInfo]:
    trained = {name for name, parameter in module.named_parameters() if parameter.requires_grad}
    return [
        TensorInfo(
            name=name,
            shape=tuple(tensor.shape),
            dtype="float32" if name in trained else _as_array(tensor).dtype.name,
            trained=name in trained,
        )
        for name, tensor in _named_tensors(module).items()
    ]


class ModuleState:
    def __init__(self, module: nn.Module, tensors: list[TensorInfo]) -> None:
        self._module = module
        named = _named_tensors(module)
        self._parameters = [named[tensor.name] for tensor in tensors if tensor.trained]
        self.buffers = {BUFFER + t.name: _as_array(named[t.name]).copy() for t in tensors if not t.trained}
        """As they were last loaded."""

    def parameters(self) -> np.ndarray:
        return _flat(self._parameters)

    def gradient(self) -> np.ndarray:
        return _flat([torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self._parameters])

    def changed_buffers(self) -> Arrays:
        """One that has changed its shape is a cache of the last batch, and stays with its worker."""
        named = _named_tensors(self._module) if self.buffers else {}
        now = {key: _as_array(named[name]) for key in self.buffers if (name := key[len(BUFFER) :]) in named}
        return {
            key: array.astype(before.dtype)
            for key, array in now.items()
            if array.shape == (before := self.buffers[key]).shape and array.tobytes() != before.tobytes()
        }

    def load(self, state: Arrays) -> None:
        """Whatever `state` lacks stays as it is."""
        if PARAMETERS in state:
            vector = torch.from_numpy(state[PARAMETERS]).to(self._parameters[0].device)
            pieces = vector.split([parameter.numel() for parameter in self._parameters])
            for parameter, piece in zip(self._parameters, pieces, strict=True):
                parameter.detach().copy_(piece.view(parameter.shape))
        named = _named_tensors(self._module) if self.buffers else {}
        for key in state.keys() & self.buffers.keys():
            self.buffers[key] = state[key].copy()
            tensor = named.get(key[len(BUFFER) :])
            if tensor is not None and tensor.shape == state[key].shape and tensor.layout == torch.strided:
                tensor.detach().copy_(torch.from_numpy(self.buffers[key]))

    def accept_changes(self) -> None:
        self.buffers |= self.changed_buffers()

    def undo_changes(self) -> None:
        self.load({key: self.buffers[key] for key in self.changed_buffers()})


def merge_buffer(before: np.ndarray, changed: list[tuple[float, np.ndarray]]) -> np.ndarray:
    """The workers' mean change, by their weights. Where all agree, that very value."""
    _, first = changed[0]
    agreed = np.all([after == first for _, after in changed], axis=0)
    if agreed.all():
        return first.copy()
    wide = np.result_type(before.dtype, np.float64)
    if before.dtype.kind in "iu":  # differences stay exact where the values would not
        change = sum(weight * (after.astype(np.int64) - before.astype(np.int64)) for weight, after in changed)
        mean = before.astype(np.int64) + np.rint(change).astype(np.int64)
    else:
        mean = np.asarray(sum(weight * after.astype(wide) for weight, after in changed))
        mean = np.rint(mean) if before.dtype.kind == "b" else mean
    return np.where(agreed, first, mean.astype(before.dtype))
