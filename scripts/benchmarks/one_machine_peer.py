"""A peer's side of one_machine.py, run by the peer's own Python. It prints the seconds of an iteration."""

import itertools
import sys
import time

import numpy as np
import torch
from torch import nn

FANOUT, HIDDEN, DROPOUT, WARM_UP = [5, 10, 15], 256, 0.5, 3


class Sage(nn.Module):
    def __init__(self, layer, in_width, classes):
        super().__init__()
        widths = itertools.pairwise([in_width, HIDDEN, HIDDEN, classes])
        self.layers = nn.ModuleList(layer(inputs, outputs, "mean") for inputs, outputs in widths)

    def forward(self, call, blocks, rows):
        for depth, (layer, block) in enumerate(zip(self.layers, blocks, strict=True)):
            rows = call(layer, block, nn.functional.dropout(rows.relu_(), DROPOUT) if depth else rows)
        return rows


def plain_dgl(data, **loading):
    import dgl

    graph = dgl.graph(("csc", (data["indptr"], data["indices"], torch.tensor([], dtype=torch.int64))))
    sampler = dgl.dataloading.NeighborSampler(FANOUT)
    loader = dgl.dataloading.DataLoader(
        graph, data["train"], sampler, shuffle=True, drop_last=True, **loading
    )
    batches = (
        (blocks, data["rows"].index_select(0, nodes), data["labels"][seeds])
        for nodes, seeds, blocks in loader
    )
    return dgl.nn.SAGEConv, lambda layer, block, rows: layer(block, rows), batches


def graphbolt(data, batch_size, num_workers):
    import dgl
    import dgl.graphbolt as gb

    graph = gb.fused_csc_sampling_graph(data["indptr"], data["indices"])
    store = gb.BasicFeatureStore({("node", None, "feat"): gb.TorchBasedFeature(data["rows"])})
    items = gb.ItemSet((data["train"], data["labels"][data["train"]]), names=("seeds", "labels"))
    pipe = gb.ItemSampler(items, batch_size, shuffle=True, drop_last=True).sample_neighbor(graph, FANOUT)
    loader = gb.DataLoader(pipe.fetch_feature(store, node_feature_keys=["feat"]), num_workers=num_workers)
    batches = ((each.blocks, each.node_features["feat"], each.labels) for each in loader)
    return dgl.nn.SAGEConv, lambda layer, block, rows: layer(block, rows), batches


def pyg(data, **loading):
    """Each layer is trimmed to the nodes that it needs, and gets a sparse matrix: no row for each edge."""
    from torch_geometric.data import Data
    from torch_geometric.loader import NeighborLoader
    from torch_geometric.nn import SAGEConv
    from torch_geometric.typing import WITH_PYG_LIB

    assert WITH_PYG_LIB, "pyg-lib is missing"
    edges = torch.stack([data["indices"], torch.repeat_interleave(data["indptr"].diff())])
    graph = Data(x=data["rows"], y=data["labels"], edge_index=edges)
    loader = NeighborLoader(
        graph,
        FANOUT[::-1],
        input_nodes=data["train"],
        is_sorted=True,
        shuffle=True,
        drop_last=True,
        **loading,
    )

    def blocks(batch):
        nodes, ends = (
            np.cumsum(each).tolist() for each in (batch.num_sampled_nodes, batch.num_sampled_edges)
        )
        for hop in reversed(range(len(FANOUT))):
            sources, targets = batch.edge_index[:, : ends[hop]]
            indptr = torch.searchsorted(targets, torch.arange(nodes[hop] + 1))
            yield torch.sparse_csr_tensor(
                indptr, sources, torch.ones(ends[hop]), (nodes[hop], nodes[hop + 1])
            )

    batches = ((list(blocks(each)), each.x, each.y[: each.batch_size]) for each in loader)
    return SAGEConv, lambda layer, block, rows: layer((rows, rows[: block.shape[0]]), block), batches


def main():
    name, file, *numbers = sys.argv[1:]
    batch_size, iterations, loaders, threads = map(int, numbers)
    torch.set_num_threads(threads)
    data = {key: torch.from_numpy(array) for key, array in np.load(file).items()}
    build = {"dgl": plain_dgl, "graphbolt": graphbolt, "pyg": pyg}[name]
    layer, call, batches = build(data, batch_size=batch_size, num_workers=loaders)
    model = Sage(layer, data["rows"].shape[1], int(data["labels"].max()) + 1)
    optimiser, ends, losses = torch.optim.Adam(model.parameters(), lr=0.001), [], []
    for blocks, rows, labels in itertools.islice(batches, WARM_UP + iterations):
        loss = nn.functional.cross_entropy(model(call, blocks, rows), labels)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        ends.append(time.perf_counter())
        losses.append(loss.item())
    assert losses[-1] < losses[0], "the peer does not learn"
    print(np.diff(ends[WARM_UP - 1 :]).mean())


if __name__ == "__main__":
    main()
