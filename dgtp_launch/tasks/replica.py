"""A task's own copy of the model, on its device."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.build import build_model
from dgtp_launch.learning.models.products import in_bfloat16
from dgtp_launch.learning.objectives.links import pair_scores
from dgtp_launch.learning.state import ModuleState, seed_generators
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.schedule import derive_key
from dgtp_launch.tasks.batches.batch import Batch, layer_parts
from dgtp_launch.tasks.batches.sums import summand_weights
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.device import Device, Gpu
from dgtp_launch.tasks.forms import FeatureForms
from dgtp_launch.tasks.state.embedding_client import ByType
from dgtp_launch.tasks.transport.channel import ROWS


class Uploaded(NamedTuple):
    batch: Batch
    tensors: Callable[[], dict[str, Tensor]]


class Contribution(NamedTuple):
    """What a worker's piece of a step says."""

    loss: float
    weight: float
    gradient: np.ndarray
    changed_buffers: Arrays
    embedding_gradients: ByType


class Replica:
    def __init__(self, context: TaskContext) -> None:
        leg, name = context.leg, context.task.name
        torch.set_num_threads(leg.threads[name])
        self._context, self._forms = context, FeatureForms(leg)
        self.device = Gpu(leg.gpus[name]) if name in leg.gpus else Device()
        self._rounds_products = leg.job.precision == "bfloat16" and self.device.multiplies_bfloat16()
        self.model = build_model(leg.model)
        self.model.module.to(self.device.torch_device)
        self.state = ModuleState(self.model.module, leg.traits.tensors)

    def node_arrays(self, nodes: np.ndarray) -> Arrays:
        return {name: self._context.array(name)[nodes] for name in self._context.leg.traits.node_arrays}

    def upload(self, batch: Batch) -> Uploaded:
        arrays = {f"{ROWS}{node_type}": self._input(batch, node_type) for node_type in range(len(batch.rows))}
        of_nodes = self.node_arrays(batch.nodes)
        if batch.copies is not None:
            arrays |= {name: values[batch.copies] for name, values in of_nodes.items()} | self._picks(batch)
            of_nodes = {}
        if batch.hidden_degrees is not None:
            of_nodes["degrees"] -= batch.hidden_degrees
        sum_types = (
            np.arange(len(batch.sums)).repeat([len(each.sizes) for each in batch.sums])
            if batch.sums
            else np.arange(0)
        )
        for name, values in of_nodes.items():  # a sum has a type, and nothing else that a node has
            arrays[name] = np.append(values, (sum_types * (name == "types")).astype(values.dtype))
        return Uploaded(batch, self.device.upload(arrays | batch.targets | batch.layer_arrays()))

    def _input(self, batch: Batch, node_type: int) -> np.ndarray:
        leg, rows, sums = self._context.leg, batch.rows[node_type], batch.sums_of(node_type)
        if not leg.rows.is_quantised or not rows.shape[1]:
            return rows
        weights = summand_weights(sums.nodes, leg.traits, self._context.array)
        return self._forms.dequantised(node_type, rows, sums, weights)

    def _picks(self, batch: Batch) -> Arrays:
        """Each source's row among those of its type: all together, or type by type."""
        assert batch.copies is not None
        if len(batch.rows) == 1:
            return {"places" if self.model.takes_places else "picks0": batch.copies}
        types, places = (
            self._context.leg.partition.types_of(batch.nodes),
            np.empty(len(batch.nodes), np.int32),
        )
        for kind, rows in enumerate(batch.rows):
            places[types == kind] = np.arange(len(rows))
        types, places = types[batch.copies], places[batch.copies]
        if self.model.takes_places:
            return {"places": places}
        return {f"picks{kind}": places[types == kind] for kind in range(len(batch.rows))}

    def train(self, uploaded: Uploaded, learned: ByType, key: int) -> Contribution:
        """`learned` are the batch's embeddings."""
        if not uploaded.batch.examples:
            return Contribution(0, 0, np.zeros(self._context.leg.traits.parameter_count, np.float32), {}, {})
        self.model.module.train()
        self.model.module.zero_grad()
        leaves = {each: torch.from_numpy(rows).requires_grad_() for each, rows in learned.items()}
        with in_bfloat16(self._rounds_products):
            loss = self._context.objective.loss(self.model, *self._forward(uploaded, leaves, key))
        with self.model.blamed():
            loss.mean.backward()
        of_rows = {
            each: np.zeros_like(learned[each]) if leaf.grad is None else leaf.grad.numpy()
            for each, leaf in leaves.items()
        }
        return Contribution(
            loss.mean.item(), loss.weight, self.state.gradient(), self.state.changed_buffers(), of_rows
        )

    @torch.no_grad()
    def outputs(self, uploaded: Uploaded, learned: ByType, key: int) -> Tensor:
        self.model.module.eval()
        outputs, _ = self._forward(uploaded, {t: torch.from_numpy(rows) for t, rows in learned.items()}, key)
        self.state.undo_changes()  # evaluating is no part of training, or a resumed run would differ
        return outputs

    @torch.no_grad()
    def answers(self, outputs: Tensor, subjects: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """`subjects` name their nodes by rows of `outputs`. Only labelled edges have `columns`."""
        asked = torch.from_numpy(subjects).to(outputs.device)
        if subjects.ndim == 2 and columns is None:
            found = pair_scores(self.model, outputs, asked, self.device.torch_device)
        else:
            own = None if columns is None else torch.from_numpy(columns).to(outputs.device)
            found = self.model.answers(outputs, asked, own)
        return found.float().cpu().numpy()

    def results(self, outputs: Tensor, subjects: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        return self._context.objective.condense(self.answers(outputs, subjects, columns))

    def saved(self) -> bytes:
        """The state dict as `torch.save` writes it."""
        file, state = io.BytesIO(), self.model.module.state_dict()
        torch.save({name: v.cpu() if isinstance(v, Tensor) else v for name, v in state.items()}, file)
        return file.getvalue()

    def _forward(
        self, uploaded: Uploaded, learned: dict[int, Tensor], key: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        batch, tensors, leg = uploaded.batch, uploaded.tensors(), self._context.leg
        if leg.model.code:
            seed_generators(derive_key(key, self._context.task.number))
        rows = [tensors[f"{ROWS}{node_type}"].float() for node_type in range(len(batch.rows))]
        for node_type, embeddings in learned.items():
            features, embeddings = rows[node_type], embeddings.to(self.device.torch_device)
            # A user's model may change its input in place, which torch forbids for a leaf.
            is_copied = features.shape[1] or leg.model.code
            rows[node_type] = torch.cat([features, embeddings], 1) if is_copied else embeddings
        nodes = batch.nodes if batch.copies is None else batch.nodes[batch.copies]
        if "picks0" in tensors:
            rows = [each.index_select(0, tensors[f"picks{kind}"]) for kind, each in enumerate(rows)]
        blocks = [Block(*layer_parts(tensors, depth)) for depth in range(len(batch.layers))]
        node_arrays: dict[str, Tensor] = {name: tensors[name] for name in leg.traits.node_arrays}
        outputs = self.model.outputs(Inputs(rows, blocks, nodes, key, node_arrays, tensors.get("places")))
        return outputs, {name: tensors[name] for name in batch.targets}
