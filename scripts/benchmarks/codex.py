"""CoDEx-S from its published files: dgtp-launch beside one process of plain DGL that shares no code with it.

Both report the filtered MRR over heads and tails, at the best validation epoch. One seed a round.
"""

import math
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import dgl
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dgtp_launch import api
from scripts.benchmarks.commands import Result, log
from scripts.benchmarks.harness import Bench, parser_for, table

WORKERS, BATCH, NEGATIVES, HIDDEN, FANOUT, DROPOUT = 2, 1024, 10, 64, [5, 5], 0.2
LR, EMBEDDING_LR = 0.001, 0.03
SPLITS = ("train", "valid", "test")
Triples = dict[str, Tensor]


def read_triples(folder: Path) -> Triples:
    """[count, 3] head, relation and tail, for each split."""
    words = {split: np.loadtxt(folder / f"{split}.txt", str, delimiter="\t") for split in SPLITS}
    everything = np.concatenate(list(words.values()))
    entities, relations = np.unique(everything[:, ::2]), np.unique(everything[:, 1])
    vocabularies = entities, relations, entities
    return {
        split: torch.tensor(np.stack(list(map(np.searchsorted, vocabularies, rows.T)), axis=1))
        for split, rows in words.items()
    }


class PlainModel(nn.Module):
    def __init__(self, nodes: int, relations: int) -> None:
        super().__init__()
        self.embeddings = nn.Embedding(nodes, HIDDEN, sparse=True)
        nn.init.normal_(self.embeddings.weight, std=0.1)
        self.vectors = nn.Parameter(nn.init.xavier_uniform_(torch.empty(relations, HIDDEN)))
        self.layers = nn.ModuleList(
            dgl.nn.HeteroGraphConv(
                {f"r{r}": dgl.nn.SAGEConv(HIDDEN, HIDDEN, "mean") for r in range(2 * relations)}
            )
            for _ in FANOUT
        )
        for weight in self.layers.parameters():  # so that the relations' sum varies as one term would
            weight.data /= math.sqrt(2 * relations)

    def forward(self, graphs: list[Any], nodes: Tensor) -> Tensor:
        rows = self.embeddings(nodes)
        for depth, (layer, graph) in enumerate(zip(self.layers, graphs, strict=True)):
            rows = functional.dropout(rows.relu(), DROPOUT, self.training) if depth else rows
            rows = layer(graph, {"e": rows})["e"]
        return rows


def filtered_mrr(outputs: Tensor, vectors: Tensor, triples: Triples, split: str) -> float:
    known, reciprocals = defaultdict(list), []
    for head, relation, tail in torch.cat(list(triples.values())).tolist():
        known[0, head, relation].append(tail)
        known[1, tail, relation].append(head)
    for head, relation, tail in triples[split].tolist():
        for side, (anchor, truth) in enumerate([(head, tail), (tail, head)]):
            scores = outputs @ (outputs[anchor] * vectors[relation])
            true = scores[truth].item()
            scores[known[side, anchor, relation]] = -math.inf
            reciprocals.append(1 / (1 + int((scores > true).sum()) + int((scores == true).sum()) / 2))
    return fmean(reciprocals)


def plain_dgl(folder: Path, epochs: int, seed: int) -> Result:
    torch.manual_seed(seed)
    dgl.seed(seed)
    triples = read_triples(folder)
    train, everything = triples["train"], torch.cat(list(triples.values()))
    nodes, relations = int(everything[:, ::2].max()) + 1, int(everything[:, 1].max()) + 1
    model, all_nodes = PlainModel(nodes, relations), torch.arange(nodes)
    dense = [each for each in model.parameters() if each is not model.embeddings.weight]
    optimisers = torch.optim.Adam(dense, LR), torch.optim.SparseAdam([model.embeddings.weight], EMBEDDING_LR)

    def graph_of(edges: Tensor) -> Any:
        ends = {}
        for relation in range(relations):
            heads, _, tails = edges[edges[:, 1] == relation].T
            ends["e", f"r{relation}", "e"], ends["e", f"r{relation + relations}", "e"] = (
                (heads, tails),
                (tails, heads),
            )
        return dgl.heterograph(ends, {"e": nodes})

    def codes(edges: Tensor) -> Tensor:
        return (edges[:, ::2].amin(1) * nodes + edges[:, ::2].amax(1)) * relations + edges[:, 1]

    whole, best = graph_of(train), (-1.0, 0.0)
    for epoch in range(epochs):
        model.train()
        for batch in train[torch.randperm(len(train))].split(WORKERS * BATCH):
            wrong = batch.repeat_interleave(NEGATIVES, 0)
            ends = 2 * torch.randint(2, (len(batch),)).repeat_interleave(NEGATIVES)
            wrong[torch.arange(len(wrong)), ends] = torch.randint(nodes, (len(wrong),))
            # A batch's negatives reach every node, so each layer's targets are all of them.
            rest = graph_of(train[~torch.isin(codes(train), codes(batch))])
            outputs = model(
                [dgl.sampling.sample_neighbors(rest, all_nodes, each) for each in FANOUT], all_nodes
            )
            heads, kinds, tails = torch.cat([batch, wrong]).T
            scores = (outputs[heads] * model.vectors[kinds] * outputs[tails]).sum(1)
            model.zero_grad()
            linked = (torch.arange(len(scores)) < len(batch)).float()
            functional.binary_cross_entropy_with_logits(scores, linked).backward()
            for optimiser in optimisers:
                optimiser.step()
        with torch.no_grad():
            mrr = partial(
                filtered_mrr, model.eval()([whole] * len(FANOUT), all_nodes), model.vectors, triples
            )
            if (valid := mrr("valid")) >= best[0]:
                best = valid, mrr("test")
        log(f"Plain DGL, epoch {epoch + 1}: validation {valid:.4f}")
    return {"valid_score": best[0], "test_score": best[1]}


def ours(folder: Path, epochs: int, seed: int) -> Result:
    sizes = {"workers": WORKERS, "parts": WORKERS, "batch_size": BATCH, "hidden": HIDDEN, "fanout": FANOUT}
    learning = {"negatives": NEGATIVES, "dropout": DROPOUT, "epochs": epochs, "seed": seed}
    learning |= {"lr": LR, "embedding_lr": EMBEDDING_LR}
    with tempfile.TemporaryDirectory() as scratch:
        summary = api.launch(dataset=str(folder), task="link", out=Path(scratch, "run"), **sizes, **learning)
    return {"valid_score": summary.valid_score, "test_score": summary.test_score}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--epochs", type=int, default=30, help="after 10, both are still rising")
    options = parser.parse_args()
    if not options.dataset:
        sys.exit("Name the folder with CoDEx-S's train.txt, valid.txt and test.txt: --dataset FOLDER")
    with Bench(options) as bench:
        for seed in range(options.repeats):
            for name, take in {"Plain DGL": plain_dgl, "dgtp-launch": ours}.items():
                bench.measure("MRR", name, partial(take, Path(options.dataset), options.epochs, seed))
        rows = [
            [name, f"{fmean(scores):.3f}", ", ".join(f"{score:.3f}" for score in scores)]
            for name, runs in bench.results.get("MRR", {}).items()
            for scores in [[run["test_score"] for run in runs]]
        ]
        table("Filtered MRR on the test split", ["", "Mean", "By seed"], rows)


if __name__ == "__main__":
    main()
