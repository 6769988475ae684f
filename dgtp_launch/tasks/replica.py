"""A worker's copy of the model, seen as one vector: parameters first, then buffers."""

import io
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch.learning.models.sage import Block, GraphSage
from dgtp_launch.learning.models.user_model import UserModel
from dgtp_launch.spec.leg import Leg


def _flat(tensors: list[Tensor]) -> np.ndarray:
    return torch.cat([tensor.detach().reshape(-1).float() for tensor in tensors]).cpu().numpy()


class Replica:
    def __init__(self, leg: Leg, device: torch.device) -> None:
        job, partition = leg.job, leg.partition
        torch.manual_seed(job.seed)
        self._user_model = None
        self._module: nn.Module
        if job.model and leg.model_source:
            self._user_model = UserModel(leg, job.model, leg.model_source)
            self._module = self._user_model.module
        else:
            layers = len(job.fanout)
            self._module = GraphSage(
                partition.feature_width, job.hidden, partition.classes, layers, job.dropout
            )
        self._module.to(device)
        self._device = device
        self._multilabel = partition.multilabel
        self._parameters = list(self._module.parameters())
        self.parameter_count = sum(parameter.numel() for parameter in self._parameters)
        self.values = _flat([*self._parameters, *self._module.buffers()])

    def load_values(self) -> None:
        """Put `values` into the model."""
        tensors = [*self._parameters, *self._module.buffers()]
        pieces = torch.from_numpy(self.values).to(self._device).split([tensor.numel() for tensor in tensors])
        for tensor, piece in zip(tensors, pieces, strict=True):
            tensor.detach().copy_((piece if tensor.is_floating_point() else piece.round()).view_as(tensor))

    def train(self, batch: list[np.ndarray], key: int, seed: int) -> tuple[float, np.ndarray]:
        """The batch's mean loss, and a vector of its gradients followed by the buffers' changes."""
        labels = torch.from_numpy(batch[1]).to(self._device)
        if not len(labels):
            return 0.0, np.zeros_like(self.values)
        torch.manual_seed(seed)
        self._module.train()
        self._module.zero_grad()
        scores = self._forward(batch, key)
        if self._multilabel:
            loss = functional.binary_cross_entropy_with_logits(scores, labels.float())
        else:
            loss = functional.cross_entropy(scores, labels.long())
        with self._user_model.blamed() if self._user_model else nullcontext():
            loss.backward()
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self._parameters]
        vector = _flat([*gradients, *self._module.buffers()])
        after, before = vector[self.parameter_count :], self.values[self.parameter_count :]
        changed = after != before
        after[changed] -= before[changed]
        after[~changed] = 0
        return loss.item(), vector

    def predict(self, batch: list[np.ndarray]) -> np.ndarray:
        """In the form of the batch's labels."""
        labels = batch[1]
        if not len(labels):
            return labels.copy()
        self._module.eval()
        with torch.no_grad():
            scores = self._forward(batch, 0)
        return (scores > 0 if self._multilabel else scores.argmax(1)).cpu().numpy().astype(labels.dtype)

    def saved(self) -> bytes:
        """The state dict as `torch.save` writes it."""
        file = io.BytesIO()
        torch.save({name: tensor.cpu() for name, tensor in self._module.state_dict().items()}, file)
        return file.getvalue()

    def _forward(self, batch: list[np.ndarray], key: int) -> Tensor:
        rows, _, _, *layers = (torch.from_numpy(array).to(self._device) for array in batch)
        blocks = [Block(*layer) for layer in zip(layers[::2], layers[1::2], strict=True)]
        if self._user_model:
            return self._user_model(blocks, rows.float())
        return self._module(blocks, rows.float(), batch[2], key)
