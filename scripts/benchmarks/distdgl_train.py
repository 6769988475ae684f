"""GraphSAGE on stock `dgl.distributed`. `distdgl_peer.py` runs this as each host's server and trainer."""

import itertools
import json
import os
import sys
import time
from collections.abc import Iterable
from typing import Any

import dgl
import torch
import torch.distributed as dist
from torch import nn

FANOUT = [5, 10, 15]
HIDDEN = 256
DROPOUT = 0.5
LEARNING_RATE = 0.001
MIN_EVALUATION_BATCH = 1000


class GraphSage(nn.Module):
    def __init__(self, feature_width: int, classes: int) -> None:
        super().__init__()
        widths = itertools.pairwise([feature_width, HIDDEN, HIDDEN, classes])
        self.layers = nn.ModuleList(dgl.nn.SAGEConv(inputs, outputs, "mean") for inputs, outputs in widths)
        self.between_layers = nn.Sequential(nn.ReLU(), nn.Dropout(DROPOUT))

    def forward(self, blocks: list[Any], rows: torch.Tensor) -> torch.Tensor:
        for depth, (layer, block) in enumerate(zip(self.layers, blocks, strict=True)):
            rows = layer(block, self.between_layers(rows) if depth else rows)
        return rows


def report(**event: object) -> None:
    os.write(int(os.environ["EVENTS_FD"]), json.dumps(event).encode() + b"\n")


def across_hosts(values: list[int], operation: Any = dist.ReduceOp.SUM) -> list[int]:
    tensor = torch.tensor(values)
    dist.all_reduce(tensor, operation)
    return tensor.tolist()


@torch.no_grad()
def accuracy(model: nn.Module, batches: Iterable[Any], features: Any, labels: Any) -> float:
    model.eval()
    correct = seen = 0
    for inputs, seeds, blocks in batches:
        correct += int((model(blocks, features[inputs].float()).argmax(1) == labels[seeds]).sum())
        seen += len(seeds)
    model.train()
    correct, seen = across_hosts([correct, seen])
    return correct / max(seen, 1)


def train(graph: Any, job: dict[str, Any]) -> None:
    book = graph.get_partition_book()
    features = graph.ndata["feat" if "feat" in graph.ndata else "features"]
    labels = graph.ndata["label" if "label" in graph.ndata else "labels"]
    (largest_label,) = across_hosts([int(labels[book.partid2nids(book.partid)].max())], dist.ReduceOp.MAX)

    def share_of(mask: str) -> torch.Tensor:
        return dgl.distributed.node_split(graph.ndata[mask], book, force_even=True)

    def loader(nodes: torch.Tensor, batch_size: int, shuffle: bool) -> Iterable[Any]:
        sampler = dgl.dataloading.NeighborSampler(FANOUT)
        return dgl.dataloading.DistNodeDataLoader(
            graph, nodes, sampler, batch_size=batch_size, shuffle=shuffle
        )

    # Shares differ by one node at most. Equal ones take the same number of steps, so DDP needs no join().
    own_nodes = share_of("train_mask")
    (common_count,) = across_hosts([len(own_nodes)], dist.ReduceOp.MIN)
    if common_count == 0:
        sys.exit("There are fewer training nodes than hosts.")
    training = loader(own_nodes[:common_count], job["batch_size"], shuffle=True)
    if job["evaluate"]:
        validation = loader(share_of("val_mask"), max(job["batch_size"], MIN_EVALUATION_BATCH), shuffle=False)
    model = nn.parallel.DistributedDataParallel(GraphSage(features.shape[1], largest_label + 1))
    optimiser = torch.optim.Adam(model.parameters(), lr=LEARNING_RATE)

    remaining, steps_per_epoch = job["iterations"], -(-common_count // job["batch_size"])
    while remaining > 0:
        started = time.perf_counter()
        for inputs, seeds, blocks in itertools.islice(training, remaining):
            loss = nn.functional.cross_entropy(model(blocks, features[inputs].float()), labels[seeds].long())
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            ended = time.perf_counter()
            report(kind="iteration", seconds=ended - started, loss=loss.item())
            started = ended
        remaining -= steps_per_epoch
        if job["evaluate"] and remaining >= 0:
            reached = accuracy(model.module, validation, features, labels)
            report(kind="validation", accuracy=reached)
            if job["target_accuracy"] is not None and reached >= job["target_accuracy"]:
                break
    report(kind="done")


def main() -> None:
    job = json.loads(sys.argv[1])
    # With DGL_ROLE=server, this call serves the partition and never returns.
    dgl.distributed.initialize(os.environ["DGL_IP_CONFIG"])
    dist.init_process_group("gloo")
    torch.manual_seed(job["seed"] + dist.get_rank())
    dgl.seed(job["seed"] + dist.get_rank())
    train(dgl.distributed.DistGraph(job["graph_name"], part_config=job["dgl_config"]), job)


if __name__ == "__main__":
    main()
