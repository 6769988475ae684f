"""Calling a model that is written for DGL's blocks, or for one DGL graph."""

import itertools
import re
from typing import Any

import torch
from torch import Tensor, nn

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls.base import LAYER_HOOK, Call, Forward, is_required
from dgtp_launch.learning.models.user.calls.edges import Edges
from dgtp_launch.learning.models.user.calls.view import TypedBatch, View, node_counts

_FEATURES, _NORM = "feat", "norm"
_RELATIONS = re.compile("r|rels?|e(dge_?)?types?")


def _dgl() -> Any:
    import dgl

    dgl.utils.set_num_threads(torch.get_num_threads())  # DGL has an OpenMP of its own
    return dgl


class DglCall(Call):
    """A heterogeneous graph comes as `dgl.to_homogeneous` would make it."""

    def __init__(
        self,
        module: nn.Module,
        forward: Forward,
        view: View,
        one_graph: bool = False,
        features_first: bool = False,
    ) -> None:
        super().__init__(module, forward, view)
        self.expands_once, names = one_graph, forward.names
        self._order = ["graph" if one_graph else "blocks", "features"]
        if features_first or names[1:2] in (["blocks"], ["mfgs"]):
            self._order.reverse()
        elif len(names) == 1 and is_required(forward.parameters[0]):
            del self._order[1]
        for each in forward.parameters[2:] if one_graph and view.spec.by_type and not self.is_typed else ():
            if each.name != _NORM and not _RELATIONS.fullmatch(each.name):
                break
            self._order.append(_NORM if each.name == _NORM else "etypes")
        self.arguments = ", ".join(self._order)

    def __call__(self, inputs: Inputs) -> Any:
        dgl, counts, ids = _dgl(), node_counts(inputs), self.view.all_ids(inputs)
        nodes = {dgl.NID: ids, dgl.NTYPE: inputs.node_arrays.get("types")}
        given = {"features": self.view.all_rows(inputs)}
        if self.expands_once and not self.view.spec.by_type:
            # The outermost nodes have no drawn edges. DGL's layers refuse those, and a mean divides by zero.
            edges = Edges.of(*inputs.blocks).with_loops(counts[1], counts[0])
            given["graph"] = graph = self._graph(edges, nodes, counts[0])
        elif self.expands_once:
            graph = self._graph(Edges.of(*inputs.blocks), nodes, counts[0])
            given |= {"graph": graph, "etypes": graph.edata[dgl.ETYPE], _NORM: graph.edata[_NORM]}
        else:
            sized = zip(inputs.blocks, itertools.pairwise(counts), strict=True)
            blocks: Any = [self._graph(Edges.of(block), nodes, *sizes) for block, sizes in sized]
            given["blocks"], graph = blocks, blocks[0]
        if "features" not in self._order:
            graph.srcdata[_FEATURES] = given["features"]
        return self.forward.function(*(given[name] for name in self._order))

    def _graph(self, edges: Edges, nodes: dict[str, Any], sources: int, targets: int | None = None) -> Any:
        """A block, if it has `targets`."""
        dgl = _dgl()
        if targets is None:
            made = dgl.graph(tuple(edges.ends), num_nodes=sources)
        else:
            made = dgl.create_block(tuple(edges.ends), num_src_nodes=sources, num_dst_nodes=targets)
        for key, values in nodes.items():
            if values is not None:
                made.srcdata[key] = values[:sources].long()
                made.dstdata[key] = values[: made.num_dst_nodes()].long()
        if self.view.spec.by_type:
            made.edata[dgl.ETYPE] = edges.relations
            made.edata[_NORM] = 1 / made.in_degrees()[edges.ends[1], None]
        made.edata.update(self.view.fields.for_dgl(edges))
        return made

    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        made = self._graph(Edges.of(block), {_dgl().NID: ranks}, len(rows), len(block.indptr) - 1)
        return getattr(self.module, LAYER_HOOK)(depth, made, rows)

    def edge_data_names(self) -> dict[str, list[str]]:
        return {"edata": self.view.fields.names}

    def gpu_obstacle(self) -> str | None:
        """A CUDA build registers its device by one of these names as it loads, with or without a card."""
        import dgl
        from dgl._ffi import function

        if {"device_api.cuda", "device_api.gpu"} & set(function.list_global_func_names()):
            return None
        return (
            f"The model is written for DGL, and DGL {dgl.__version__} here has no CUDA. "
            "Install a CUDA build of DGL, or use a built-in or PyG model."
        )


class TypedDglCall(DglCall):
    is_typed = True

    def __call__(self, inputs: Inputs) -> Any:
        batch = TypedBatch(inputs, self.view)
        if self.expands_once:
            graphs = [self._typed_graph(batch, batch.edges(*inputs.blocks), batch.counts[0])]
        else:
            sized = zip(inputs.blocks, itertools.pairwise(batch.counts), strict=True)
            graphs = [self._typed_graph(batch, batch.edges(block), *sizes) for block, sizes in sized]
        for name, rows in batch.rows.items() if "features" not in self._order else ():
            graphs[0].srcnodes[name].data[_FEATURES] = rows
        given = {"graph": graphs[0], "blocks": graphs, "features": batch.rows}
        return self.forward.function(*(given[name] for name in self._order))

    def _typed_graph(
        self,
        batch: TypedBatch,
        edges: dict[int, Edges],
        sources: dict[str, int],
        targets: dict[str, int] | None = None,
    ) -> Any:
        dgl, triples = _dgl(), self.view.relations
        ends = {triples[number]: tuple(each.ends) for number, each in edges.items()}
        if targets is None:
            made = dgl.heterograph(ends, sources)
        else:
            made = dgl.create_block(ends, sources, targets, device=next(iter(batch.rows.values())).device)
        for name, ids in batch.ids.items():
            made.srcnodes[name].data[dgl.NID] = ids[: sources[name]]
            made.dstnodes[name].data[dgl.NID] = ids[: (targets or sources)[name]]
        for number, each in edges.items():
            if values := self.view.fields.for_dgl(each, None if self.view.fills_edges else number):
                made.edges[triples[number]].data.update(values)
        return made
