"""PyG's side of temporal.py. It prints the CPU seconds and the edges of a batch."""

import sys
import time
from itertools import islice

import pandas as pd
import torch
from torch_geometric.data import Data
from torch_geometric.loader import NeighborLoader

folder, how, batch, batches, *fanout = sys.argv[1:]
torch.set_num_threads(1)
edges, asked = (
    torch.tensor(pd.read_parquet(f"{folder}/{name}.parquet").to_numpy()) for name in ("edges", "examples")
)
ends = torch.cat([edges[:, :2], edges[:, :2].flip(1)]).T.contiguous()
loader = NeighborLoader(
    Data(edge_index=ends, time=edges[:, 2].repeat(2), num_nodes=int(ends.max()) + 1),
    list(map(int, fanout)),
    input_nodes=asked[:, 0].contiguous(),
    input_time=asked[:, 1] - 1,  # PyG's limit is inclusive.
    time_attr="time",
    temporal_strategy="last" if how == "recent" else "uniform",
    batch_size=int(batch),
)
next(iter(loader))
started = time.process_time()
drawn = sum(each.num_edges for each in islice(loader, int(batches)))
print((time.process_time() - started) / int(batches), drawn / int(batches))
