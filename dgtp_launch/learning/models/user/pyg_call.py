"""Calling a model that is written for PyG's loaders."""

import inspect
import itertools
import re
import sys
from collections.abc import Callable
from inspect import Parameter
from typing import Any

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls import LAYER_HOOK, Call, edge_index, node_counts
from dgtp_launch.spec.errors import InputError

# From what a NeighborLoader's batch holds to the names that `forward` may have for it.
_NAMES = {
    "x": "x|h|(node_)?feat(s|ures?)?",
    "edge_index": "edge_?(index|idx|indices)|edges|adj(_t)?",
    "adjs": "adjs",
    "n_id": "n_ids?|node_ids?",
    "batch_size": "batch_size",
    "batch": "batch",
    "edge_weight": "edge_weights?",
    "edge_attr": "edge_attrs?",
    "num_sampled_nodes": "num_sampled_nodes(_per_hop)?",
    "num_sampled_edges": "num_sampled_edges(_per_hop)?",
}
_GIVEN_IF_OPTIONAL = ("x", "edge_index", "adjs", "n_id")
_ORDERLESS = ("add", "sum", "mean", "max", "min")


def _meaning(name: str) -> str | None:
    return next((meaning for meaning, names in _NAMES.items() if re.fullmatch(names, name)), None)


def _wanted(parameters: list[Parameter]) -> dict[Parameter, str]:
    """What each parameter gets. Those with a default keep it, unless they are the graph itself."""
    required = [each for each in parameters if each.default is Parameter.empty]
    if any(each.kind is Parameter.VAR_POSITIONAL for each in parameters[:1]):
        return {Parameter(name, Parameter.POSITIONAL_ONLY): name for name in ("x", "edge_index")}
    required = [
        each for each in required if each.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    ]
    told = {
        each: meaning
        for each in parameters
        if (meaning := _meaning(each.name)) and (each in required or meaning in _GIVEN_IF_OPTIONAL)
    }
    if len(required) == 1 and set(told.values()) <= {"batch"}:
        return {required[0]: "data"}
    left = [each for each in ("x", "edge_index") if each not in told.values()]
    untold = [each for each in required if each not in told]
    if len(untold) > len(left):
        raise InputError(
            f"The model's forward needs {untold[len(left)].name}, which a batch does not have. "
            "Give it a default."
        )
    return told | dict(zip(untold, left, strict=False))


def _is_plain_stock(module: Any) -> bool:
    """Whether it is one of PyG's stacks in which a layer needs only a node's own neighbours.

    GCN is not: its layers also count the neighbours' edges.
    """
    if not (models := sys.modules.get("torch_geometric.nn.models")):
        return False
    return (
        type(module) in (models.GraphSAGE, models.GAT, models.GIN, models.EdgeCNN)
        and module.jk_mode in (None, "last")
        and all(conv.aggr in _ORDERLESS and conv.flow == "source_to_target" for conv in module.convs)
    )


def _is_rowwise(norm: nn.Module) -> bool:
    """In evaluation. PyG's BatchNorm wraps torch's."""
    inner = getattr(norm, "module", norm)
    return isinstance(inner, nn.Identity) or (isinstance(inner, nn.BatchNorm1d) and inner.track_running_stats)


class PygCall(Call):
    def __init__(
        self, module: nn.Module, forward: Callable[..., Any], parameters: list[Parameter], hops: int
    ) -> None:
        super().__init__(module, forward)
        wanted = _wanted(parameters)
        self.arguments = ", ".join(sorted(wanted.values(), key=[*_NAMES, "data"].index))
        self.expands_once = "adjs" not in wanted.values()
        stock: Any = module
        self._is_stock = _is_plain_stock(module) and stock.num_layers == hops
        if self._is_stock and all(isinstance(norm, nn.Identity) for norm in stock.norms):
            # With these it leaves out, at each layer, the nodes that can no longer reach a target.
            wanted |= {
                each: each.name.removesuffix("_per_hop") for each in parameters if "_per_hop" in each.name
            }
        self._wanted = wanted

    def __call__(self, inputs: Inputs) -> Any:
        batch = self._batch(inputs)
        by_place = {
            each: batch[key] for each, key in self._wanted.items() if each.kind is each.POSITIONAL_ONLY
        }
        by_name = {each.name: batch[key] for each, key in self._wanted.items() if each not in by_place}
        return self._forward(*by_place.values(), **by_name)

    def _batch(self, inputs: Inputs) -> dict[str, Any]:
        counts, edges = node_counts(inputs), [edge_index(block) for block in inputs.blocks]
        batch: dict[str, Any] = {
            "x": inputs.rows[0],
            "batch_size": counts[-1],
            "num_sampled_nodes": [b - a for a, b in itertools.pairwise([0, *reversed(counts)])],
            "num_sampled_edges": [each.shape[1] for each in reversed(edges)],
        }
        if self.expands_once:
            batch["edge_index"] = torch.cat(edges[::-1], 1)  # hop by hop, and so sorted by target
        if "ranks" in inputs.node_arrays:
            batch["n_id"] = inputs.node_arrays["ranks"].long()
        if "data" in self._wanted.values():
            from torch_geometric.data import Data

            return {"data": Data(**batch)}
        return batch | {
            "adjs": [
                (each, None, size) for each, size in zip(edges, itertools.pairwise(counts), strict=True)
            ],
            "batch": inputs.rows[0].new_zeros(counts[0], dtype=torch.long),
            "edge_weight": None,
            "edge_attr": None,
        }

    @property
    def may_be_layerwise(self) -> bool:
        stock: Any = self._module
        return self.has_hook or (self._is_stock and all(map(_is_rowwise, stock.norms)))

    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        module: Any = self._module
        if self.has_hook:
            hook = getattr(module, LAYER_HOOK)
            more = {"n_id": ranks} if "n_id" in inspect.signature(hook).parameters else {}
            return hook(depth, rows, edge_index(block), **more)
        targets = len(block.indptr) - 1
        return module.inference_per_layer(depth, (rows, rows[:targets]), edge_index(block), targets)
