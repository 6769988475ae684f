"""Calling a model that is written for PyG's loaders."""

import inspect
import itertools
import sys
from typing import Any

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.base import LAYER_HOOK, Call, Forward, is_from, is_required
from dgtp_launch.learning.models.user.calls.edges import Edges
from dgtp_launch.learning.models.user.calls.pyg_parameters import EDGE_DATA, NAMES, TYPES, meaning, meanings
from dgtp_launch.learning.models.user.calls.view import TypedBatch, View, node_counts

_ORDERLESS = ("add", "sum", "mean", "max", "min")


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


def _ignores(module: Any, key: str) -> bool:
    """All of PyG's stacks have parameters for edge data, which only some hand on."""
    if not (is_from(module, "torch_geometric") and hasattr(module, f"supports_{key}")):
        return False
    has_width = any(getattr(each, "edge_dim", None) for each in module.modules())
    return not getattr(module, f"supports_{key}") or (key == "edge_attr" and not has_width)


def _per_hop(counts: list[int]) -> list[int]:
    return [b - a for a, b in itertools.pairwise([0, *reversed(counts)])]


class PygCall(Call):
    """A heterogeneous graph comes as `HeteroData.to_homogeneous` would make it."""

    def __init__(
        self, module: nn.Module, forward: Forward, view: View, as_written: nn.Module | None = None
    ) -> None:
        """`as_written` is the user's module, if this one was made from it."""
        super().__init__(module, forward, view)
        stock: Any = module if as_written is None else as_written
        self._edge_keys = [key for key in EDGE_DATA if view.fields.names_in(key) and not _ignores(stock, key)]
        has_types = view.spec.by_type and not self.is_typed
        lacking = ("adjs", *TYPES) if self.is_typed else () if has_types else TYPES
        wanted = meanings(forward.parameters, [*self._edge_keys, *TYPES], lacking)
        keys = sorted(wanted.values(), key=[*NAMES, "data"].index)
        self.arguments = ", ".join(
            f"{key}_dict" if self.is_typed and key not in ("data", "batch_size") else key for key in keys
        )
        self.expands_once = "adjs" not in keys
        self.asks_for_edge_data = any(key in keys for key in self._edge_keys)
        self._is_stock = _is_plain_stock(module) and stock.num_layers == view.spec.layers
        if self._is_stock and all(isinstance(norm, nn.Identity) for norm in stock.norms):
            # With these it leaves out, at each layer, the nodes that can no longer reach a target.
            wanted |= {p: p.name.removesuffix("_per_hop") for p in forward.parameters if "_per_hop" in p.name}
        self._wanted = wanted

    def __call__(self, inputs: Inputs) -> Any:
        batch = self._batch(inputs)
        by_place = {
            each: batch[key] for each, key in self._wanted.items() if each.kind is each.POSITIONAL_ONLY
        }
        by_name = {each.name: batch[key] for each, key in self._wanted.items() if each not in by_place}
        return self.forward.function(*by_place.values(), **by_name)

    def _batch(self, inputs: Inputs) -> dict[str, Any]:
        counts, edges = node_counts(inputs), Edges.of(*inputs.blocks)  # hop by hop, and so sorted by target
        batch: dict[str, Any] = {
            "x": self.view.all_rows(inputs),
            "edge_index": edges.ends,
            "batch_size": counts[-1],
            "num_sampled_nodes": _per_hop(counts),
            "num_sampled_edges": [len(block.indices) for block in reversed(inputs.blocks)],
            **self.view.fields.for_pyg(edges),
        }
        if (ids := self.view.all_ids(inputs)) is not None:
            batch["n_id"] = ids
        if self.view.spec.by_type:
            batch |= {"edge_type": edges.relations, "node_type": inputs.node_arrays["types"].long()}
        if "data" in self._wanted.values():
            from torch_geometric.data import Data

            return {"data": Data(**batch)}
        if not self.expands_once:
            places = torch.arange(len(edges.relations), device=edges.ends.device)
            has_values = edges.data is not None or "edge_type" in batch
            layers = zip(
                places.split(batch["num_sampled_edges"])[::-1], itertools.pairwise(counts), strict=True
            )
            batch["adjs"] = [(edges.ends[:, own], own if has_values else None, size) for own, size in layers]
        return dict.fromkeys(EDGE_DATA) | batch | {"batch": batch["x"].new_zeros(counts[0], dtype=torch.long)}

    def edge_data_names(self) -> dict[str, list[str]]:
        given = self._wanted.values()
        return {key: self.view.fields.names_in(key) for key in self._edge_keys if {key, "data"} & set(given)}

    @property
    def may_be_layerwise(self) -> bool:
        stock: Any = self.module
        is_plain = self._is_stock and not self.asks_for_edge_data
        return self.has_hook or (is_plain and all(map(_is_rowwise, stock.norms)))

    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        module: Any = self.module
        edges, targets = Edges.of(block), len(block.indptr) - 1
        if not self.has_hook:
            return module.inference_per_layer(depth, (rows, rows[:targets]), edges.ends, targets)
        hook, at_hand = getattr(module, LAYER_HOOK), {"n_id": ranks, **self.view.fields.for_pyg(edges)}
        more = {
            each.name: at_hand.get(key)
            for each in list(inspect.signature(hook).parameters.values())[3:]
            if (key := meaning(each.name) or "") in at_hand or (key in EDGE_DATA and is_required(each))
        }
        return hook(depth, rows, edges.ends, **more)


class TypedPygCall(PygCall):
    is_typed = True

    def _batch(self, inputs: Inputs) -> dict[str, Any]:
        batch, view = TypedBatch(inputs, self.view), self.view
        of_nodes: dict[str, Any] = {"x": batch.rows, "n_id": batch.ids}
        of_nodes["num_sampled_nodes"] = {n: _per_hop([each[n] for each in batch.counts]) for n in view.names}
        of_edges: dict[str, Any] = {key: {} for key in ("edge_index", "num_sampled_edges", *EDGE_DATA)}
        hops = [
            torch.bincount(Edges.of(block).relations, minlength=len(view.spec.types.relations)).tolist()
            for block in reversed(inputs.blocks)
        ]
        for number, edges in batch.edges(*inputs.blocks).items():
            found = {"edge_index": edges.ends, "num_sampled_edges": [hop[number] for hop in hops]}
            for key, value in (
                found | view.fields.for_pyg(edges, None if view.fills_edges else number)
            ).items():
                of_edges[key][view.relations[number]] = value
        sizes = {view.names[kind]: batch.counts[-1][view.names[kind]] for kind in view.spec.output_types}
        if "data" not in self._wanted.values():
            graphs = {name: torch.zeros_like(members) for name, members in batch.members.items()}
            return of_nodes | of_edges | {"batch": graphs, "batch_size": max(sizes.values())}
        from torch_geometric.data import HeteroData

        data = HeteroData()
        for key, by_type in (of_nodes | of_edges | {"batch_size": sizes}).items():
            data.set_value_dict(key, by_type)
        return {"data": data}
