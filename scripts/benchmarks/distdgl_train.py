"""GraphSAGE on stock `dgl.distributed`. `distdgl_peer.py` runs this as each host's server and trainer."""

import copy
import itertools
import json
import os
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

import dgl
import torch
import torch.distributed as dist
from distdgl_model import GraphSage
from distdgl_typed import RelationalSage, TypedRows
from torch import nn

LEARNING_RATE = 0.001
MIN_EVALUATION_BATCH = 1000


def report(**event: object) -> None:
    os.write(int(os.environ["EVENTS_FD"]), json.dumps(event).encode() + b"\n")


def across_hosts(values: list[int], operation: Any = dist.ReduceOp.SUM) -> list[int]:
    tensor = torch.tensor(values)
    dist.all_reduce(tensor, operation)
    return tensor.tolist()


@torch.no_grad()
def accuracy(model: nn.Module, batches: Iterable[Any], rows_of: Callable, labels_of: Callable) -> float:
    model.eval()
    correct = seen = 0
    for inputs, seeds, blocks in batches:
        hits = model(blocks, rows_of(inputs)).argmax(1) == labels_of(seeds)
        correct += int(hits.sum())
        seen += len(hits)
    model.train()
    correct, seen = across_hosts([correct, seen])
    return correct / max(seen, 1)


@torch.no_grad()
def infer(model: GraphSage, graph: Any, features: Any, batch_size: int) -> Any:
    """Every node's outputs, layer by layer through DistTensors, as in DGL's distributed GraphSAGE example."""
    model.eval()
    everyone = torch.ones(graph.num_nodes(), dtype=torch.bool)
    nodes = dgl.distributed.node_split(everyone, graph.get_partition_book(), force_even=True)
    rows, sampler = features, dgl.dataloading.NeighborSampler([-1])
    for layer, width in zip(model.layers, model.widths[1:], strict=True):
        outputs = dgl.distributed.DistTensor((graph.num_nodes(), width), torch.float32)
        batches = dgl.dataloading.DistNodeDataLoader(graph, nodes, sampler, batch_size=batch_size)
        for inputs, seeds, (block,) in batches:
            found = layer(block, rows[inputs].float())
            outputs[seeds] = found if layer is model.layers[-1] else model.between_layers(found)
        graph.barrier()
        rows = outputs
    return rows


def time_inference(model: GraphSage, graph: Any, arrays: tuple[Any, ...], asked: dict[str, Any]) -> None:
    """Tries each batch size, and repeats the best."""
    features, labels, tested = arrays

    def milliseconds(batch_size: int) -> int:
        graph.barrier()
        started = time.perf_counter()
        outputs = infer(model, graph, features, batch_size)
        correct, seen = across_hosts([int((outputs[tested].argmax(1) == labels[tested]).sum()), len(tested)])
        (taken,) = across_hosts([round(1000 * (time.perf_counter() - started))], dist.ReduceOp.MAX)
        report(kind="inference", batch_size=batch_size, seconds_testing=taken / 1000, accuracy=correct / seen)
        return taken

    best = min(asked["batch_sizes"], key=milliseconds)
    for _ in range(asked["repeats"] - 1):
        milliseconds(best)


def features_of(graph: Any) -> Any:
    return graph.ndata["feat" if "feat" in graph.ndata else "features"]


def build(graph: Any, job: dict[str, Any], classes: int) -> tuple[nn.Module, Callable, list[Any]]:
    """The model, what fetches its input for a batch's nodes, and any embeddings among that."""
    hidden = job["hidden"]
    if job["target"] is None:
        features = features_of(graph)
        return GraphSage(features.shape[1], hidden, classes), lambda nodes: features[nodes].float(), []
    rows, sizes = TypedRows(graph, hidden), [hidden] * (len(job["fanout"]) - 1) + [classes]
    model = RelationalSage(graph.canonical_etypes, job["target"], rows.widths, sizes)
    return model, rows, list(rows.embeddings.values())


def train(graph: Any, job: dict[str, Any]) -> None:
    book, target = graph.get_partition_book(), job["target"]
    node_type = target or graph.ntypes[0]
    data = graph.nodes[node_type].data
    labels = data["label" if "label" in data else "labels"]
    own_labels = labels[book.partid2nids(book.partid, node_type)]
    (largest_label,) = across_hosts([int(own_labels.max())], dist.ReduceOp.MAX)

    def labels_of(seeds: Any) -> torch.Tensor:
        return labels[seeds[target] if target else seeds].long()

    def share_of(mask: str) -> torch.Tensor:
        return dgl.distributed.node_split(data[mask], book, node_type, force_even=True)

    def loader(nodes: torch.Tensor, batch_size: int, shuffle: bool) -> Iterable[Any]:
        sampler = dgl.dataloading.NeighborSampler(job["fanout"])
        return dgl.dataloading.DistNodeDataLoader(
            graph, {target: nodes} if target else nodes, sampler, batch_size=batch_size, shuffle=shuffle
        )

    # Shares differ by one node at most. Equal ones take the same number of steps, so DDP needs no join().
    own_nodes = share_of("train_mask")
    (common_count,) = across_hosts([len(own_nodes)], dist.ReduceOp.MIN)
    if common_count == 0:
        sys.exit("There are fewer training nodes than hosts.")
    training = loader(own_nodes[:common_count], job["batch_size"], shuffle=True)
    if job["evaluate"]:
        validation = loader(share_of("val_mask"), max(job["batch_size"], MIN_EVALUATION_BATCH), shuffle=False)
    module, rows_of, embeddings = build(graph, job, largest_label + 1)
    model = nn.parallel.DistributedDataParallel(module)
    optimisers = [torch.optim.Adam(model.parameters(), lr=LEARNING_RATE)]
    if embeddings:
        optimisers.append(dgl.distributed.optim.SparseAdam(embeddings, lr=LEARNING_RATE))

    remaining, steps_per_epoch = job["iterations"], -(-common_count // job["batch_size"])
    best_accuracy, best_model = -1.0, model.module
    while remaining > 0:
        started = time.perf_counter()
        for inputs, seeds, blocks in itertools.islice(training, remaining):
            loss = nn.functional.cross_entropy(model(blocks, rows_of(inputs)), labels_of(seeds))
            for optimiser in optimisers:
                optimiser.zero_grad()
            loss.backward()
            for optimiser in optimisers:
                optimiser.step()
            ended = time.perf_counter()
            report(kind="iteration", seconds=ended - started, loss=loss.item())
            started = ended
        remaining -= steps_per_epoch
        if job["evaluate"] and remaining >= 0:
            reached = accuracy(model.module, validation, rows_of, labels_of)
            report(kind="validation", accuracy=reached)
            if job["test"] and reached > best_accuracy:
                best_accuracy, best_model = reached, copy.deepcopy(model.module)
            if job["target_accuracy"] is not None and reached >= job["target_accuracy"]:
                break
    if job["test"]:
        batches = loader(share_of("test_mask"), MIN_EVALUATION_BATCH, shuffle=False)
        report(kind="test", accuracy=accuracy(best_model, batches, rows_of, labels_of))
    if job["inference"]:
        arrays = features_of(graph), labels, share_of("test_mask")
        time_inference(model.module, graph, arrays, job["inference"])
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
