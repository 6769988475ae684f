"""DGL's own `partition_graph` on a generated graph, for `large_graphs.py` to measure.

    generate DATASET GRAPH.npz
    partition GRAPH.npz FOLDER

It is called as DGL's example for DistDGL calls it, with training nodes and edges balanced.
"""

import sys

import numpy as np

from dgtp_launch.data.locate import source_of
from dgtp_launch.data.pipeline import task_graph
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.progress import Progress

PARTS = 4


def generate(dataset: str, file: str) -> None:
    options = DataOptions(dataset=dataset)
    graph = task_graph(source_of(options), options, PARTS, Progress())
    rows = {"feat": graph.feature_rows(), "label": graph.labels, "train_mask": graph.mask("train")}
    np.savez(file, indptr=graph.indptr, indices=graph.indices, **rows)


def partition(file: str, folder: str) -> None:
    import dgl
    import torch

    arrays = np.load(file)
    indptr, indices = (torch.from_numpy(arrays[name]).long() for name in ("indptr", "indices"))
    graph = dgl.graph(("csc", (indptr, indices, torch.tensor([], dtype=torch.int64))))
    del indptr, indices
    for name in ("feat", "label", "train_mask"):
        graph.ndata[name] = torch.from_numpy(arrays[name])
    dgl.distributed.partition_graph(
        graph, "papers", PARTS, folder, balance_ntypes=graph.ndata["train_mask"], balance_edges=True
    )


if __name__ == "__main__":
    {"generate": generate, "partition": partition}[sys.argv[1]](*sys.argv[2:])
