"""Calling a model that is written for DGL's blocks."""

from typing import Any

import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.user.calls import LAYER_HOOK, Call, edge_index, node_counts


def _to_dgl(block: Block, sources: int, ranks: Tensor | None) -> Any:
    import dgl

    dgl.utils.set_num_threads(torch.get_num_threads())  # DGL has an OpenMP of its own
    targets = len(block.indptr) - 1
    made = dgl.create_block(tuple(edge_index(block)), num_src_nodes=sources, num_dst_nodes=targets)
    if ranks is not None:
        made.srcdata[dgl.NID], made.dstdata[dgl.NID] = ranks[:sources].long(), ranks[:targets].long()
    return made


class DglCall(Call):
    arguments = "blocks, features"

    def __call__(self, inputs: Inputs) -> Any:
        ranks = inputs.node_arrays.get("ranks")
        blocks = [_to_dgl(*each, ranks) for each in zip(inputs.blocks, node_counts(inputs), strict=False)]
        return self._forward(blocks, inputs.rows[0])

    def one_layer(self, depth: int, block: Block, rows: Tensor, ranks: Tensor) -> Any:
        return getattr(self._module, LAYER_HOOK)(depth, _to_dgl(block, len(rows), ranks), rows)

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
