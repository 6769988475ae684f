"""CPU time of a store's keyed sampler against DGL's, on one part of a generated graph."""

import time
from collections.abc import Callable

import dgl
import numpy as np
import torch

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.learning.draws import sample_edges
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.harness import GRAPH, table

REQUESTS = ((300, 15), (4000, 10), (30_000, 5))
REPEATS = 50


def milliseconds(sample: Callable[[np.ndarray, int], object], rows: np.ndarray, fanout: int) -> float:
    sample(rows, fanout)
    started = time.process_time()
    for _ in range(REPEATS):
        sample(rows, fanout)
    return (time.process_time() - started) / REPEATS * 1000


def main() -> None:
    dgl.utils.set_num_threads(1)
    partition, folder = prepare_partition(DataOptions(dataset=GRAPH), 4, default_data_dir())
    indptr, indices = (np.load(folder / f"part0/{name}.npy") for name in ("indptr", "indices"))
    adjacency = torch.from_numpy(indptr), torch.from_numpy(indices), torch.empty(0, dtype=torch.int32)
    sizes = {"any": partition.nodes, "owned": len(indptr) - 1}
    graph = dgl.heterograph({("any", "to", "owned"): ("csc", adjacency)}, sizes).formats("csc")

    def theirs(rows: np.ndarray, fanout: int) -> object:
        wanted = {"owned": torch.from_numpy(rows)}
        drawn = dgl.sampling.sample_neighbors(graph, wanted, fanout, copy_ndata=False, copy_edata=False)
        return drawn.edges(order="eid")[0]

    def ours(rows: np.ndarray, fanout: int) -> object:
        return indices.take(sample_edges(indptr, 0, rows, fanout, 1)[1])

    lines = []
    for count, fanout in REQUESTS:
        rows = np.sort(np.random.default_rng(0).choice(len(indptr) - 1, count, replace=False)).astype(
            np.int32
        )
        peer, own = milliseconds(theirs, rows, fanout), milliseconds(ours, rows, fanout)
        lines.append([f"{count:,}", fanout, f"{peer:.2f}", f"{own:.2f}", f"{peer / own:.1f}×"])
    table("One request to a store", ["Nodes", "Fan-out", "DGL, ms", "Keyed, ms", "Speed-up"], lines)


if __name__ == "__main__":
    main()
