"""One process that trains GraphSAGE on the global batch in plain torch. It shares only our draws."""

import numpy as np
import torch
from scipy import sparse
from torch.nn import functional

from dgtp_launch.learning import draws
from dgtp_launch.learning.models.gcn import Gcn
from dgtp_launch.learning.models.sage import GraphSage
from dgtp_launch.learning.order import global_batch
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.schedule import derive_key

OPTIMISERS = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "sgd": torch.optim.SGD}
ROUNDING = {"rel": 1e-4, "abs": 1e-4}


def setup_of(run):
    job = load_job(run / "config.yaml", {})
    return Setup(job, None, data_for(job, job.parts, None, Progress()), Progress())


def training_batches(setup):
    """Each step's key, and its positions among the training examples."""
    schedule = setup.schedule
    offsets = np.searchsorted(setup.objective.training_nodes(), setup.partition.boundaries).tolist()
    steps = schedule.training_steps(0, setup.job.epochs * schedule.iterations_per_epoch)
    return [(schedule.key_of(s), global_batch(schedule, s, offsets)) for s in steps if s.split == "train"]


def mean_matrix(sources, targets, nodes):
    counts = sparse.csr_array((np.ones(len(sources)), (targets, sources)), shape=(nodes, nodes))
    return sparse.diags_array(1 / np.maximum(counts.sum(1), 1)) @ counts


def whole_graph_sage(state, graph, directed=False):
    """The outputs and the last hidden rows of a saved GraphSAGE, with every neighbour, in float64."""
    edges = np.unique(
        graph["edges"] if directed else np.vstack([graph["edges"], graph["edges"][:, ::-1]]), axis=0
    )
    mean, rows = mean_matrix(*edges.T, len(graph["feat"])), graph["feat"]
    for depth in range(len(state) // 3):
        own, bias, other = (state[f"layers.{depth}.fc_{name}"].double().numpy() for name in NAMES)
        hidden = np.maximum(rows, 0) if depth else rows
        rows = hidden @ own.T + bias + mean @ (hidden @ other.T)
    return rows, hidden


def ranking_loss_by_pairs(objective, edges, key, scores):
    """`softmax` or `bpr`, one link and one end at a time. `scores` takes pairs of the graph's nodes."""
    nodes, targets = objective.examples({"edges": edges}, np.arange(len(edges)), key)
    losses = []
    for edge in edges.astype(int):
        for end, node_type in enumerate(objective.partition.types_of(edge[:2])):
            pool = nodes[targets[f"pool{node_type}"]]
            assert objective.partition.types_of(pool).tolist() == [node_type] * objective.job.negatives
            others = pool[~np.isin(pool, edge[:2])]
            pairs = np.tile(edge, (1 + len(others), 1))
            pairs[1:, end] = others
            found = scores(pairs)
            if objective.job.link_loss == "softmax":
                losses.append(-found.log_softmax(0)[0])
            else:
                losses.append(-functional.logsigmoid(found[0] - found[1:]).mean())
    return torch.stack(losses).mean()


NAMES = ("self.weight", "self.bias", "neigh.weight")


class Reference:
    """Every node gets its drawn neighbours at every layer, so there are no batches or blocks to get wrong."""

    model = GraphSage

    def __init__(self, run):
        self.setup = setup = setup_of(run)
        self.job, self.array, parts = setup.job, setup.data.array, range(setup.partition.parts)
        degrees = np.concatenate([np.diff(self.array(f"part{part}/indptr")) for part in parts])
        self.indptr, self.nodes = np.concatenate([[0], degrees.cumsum()]), np.arange(len(degrees))
        self.indices = np.concatenate([self.array(f"part{part}/indices") for part in parts])
        self.features = torch.tensor(np.concatenate([self.array(f"part{part}/features") for part in parts]))
        torch.manual_seed(self.job.seed)
        sizes = setup.model.in_width, self.job.hidden, setup.model.out_width, len(self.job.fanout)
        self.state = dict(self.model(*sizes, 0).named_parameters())

    def losses(self):
        job, batches, losses = self.job, training_batches(self.setup), []
        decay = {} if job.weight_decay is None else {"weight_decay": job.weight_decay}
        optimiser = OPTIMISERS[job.optimizer](self.state.values(), lr=job.lr, **decay)
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
        for key, positions in batches:
            loss = getattr(self, f"_{job.task}_loss")(key, positions)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            if job.lr_schedule == "cosine":
                cosine.step()
            losses.append(loss.item())
        return losses

    def _outputs(self, key, hidden=frozenset()):
        rows, layers, dropout = self.features, len(self.job.fanout), self.job.dropout
        if self.job.degrees:
            edges = zip(self.indices.tolist(), self.nodes.repeat(np.diff(self.indptr)).tolist(), strict=True)
            ends = torch.tensor([b for a, b in edges if a != b and frozenset((a, b)) not in hidden])
            rows = torch.column_stack([ends.bincount(minlength=len(rows)).log1p(), rows])
        for depth, fanout in enumerate(self.job.fanout):
            if depth:
                kept = draws.kept(
                    self.nodes, rows.shape[1], derive_key(key, "dropout", depth), dropout, "cpu"
                )
                rows = rows.relu() * kept / (1 - dropout)
            counts, drawn = draws.sample_edges(
                self.indptr, 0, self.nodes, fanout, derive_key(key, layers - 1 - depth)
            )
            pairs = zip(self.indices[drawn].tolist(), self.nodes.repeat(counts).tolist(), strict=True)
            edges = np.array([pair for pair in pairs if frozenset(pair) not in hidden])
            mean = torch.tensor(mean_matrix(*edges.T, len(rows)).toarray(), dtype=torch.float32)
            own, bias, other = (self.state[f"layers.{depth}.fc_{name}"] for name in NAMES)
            rows = rows @ own.T + bias + mean @ rows @ other.T
        return rows

    def _classify_loss(self, key, positions):
        labels, weights = torch.tensor(self.array("train_labels")).long(), None
        if self.job.class_weights == "balanced":
            weights = len(labels) / len(labels.unique()) / labels.bincount()
        return functional.cross_entropy(
            self._outputs(key)[self.array("train_ids")[positions]], labels[positions], weights
        )

    def _regress_loss(self, key, positions):
        targets = self.array("train_labels")
        standardised = torch.tensor((targets - targets.mean(0)) / targets.std(0)).float()
        return functional.mse_loss(
            self._outputs(key)[self.array("train_ids")[positions]], standardised[positions]
        )

    def _link_loss(self, key, positions):
        edges, each = self.array("train_edges")[positions], self.job.negatives
        outputs = self._outputs(key, hidden={*map(frozenset, edges.tolist())})
        if self.job.link_loss in ("softmax", "bpr"):
            objective = self.setup.objective
            return ranking_loss_by_pairs(objective, edges, key, lambda pairs: outputs[pairs].prod(1).sum(1))
        nodes, targets = self.setup.objective.examples({"edges": edges}, positions, key)
        pairs = nodes[targets["pairs"]]
        assert np.array_equal(np.sort(pairs[: len(edges)]), np.sort(edges))
        assert np.array_equal(pairs[len(edges) :, 0], pairs[: len(edges), 0].repeat(each))
        linked = torch.tensor([1.0] * len(edges) + [0.0] * len(edges) * each)
        return functional.binary_cross_entropy_with_logits(
            (outputs[pairs[:, 0]] * outputs[pairs[:, 1]]).sum(1), linked
        )


class GcnReference(Reference):
    """Kipf and Welling's dense formula, on the graph without the hidden links. It takes every neighbour."""

    model = Gcn

    def _outputs(self, key, hidden=frozenset()):
        adjacency = torch.zeros(len(self.nodes), len(self.nodes))
        adjacency[self.nodes.repeat(np.diff(self.indptr)), self.indices] = 1
        for first, second in hidden:
            adjacency[first, second] = adjacency[second, first] = 0
        scales = adjacency.fill_diagonal_(1).sum(1).rsqrt()
        rows = self.features
        for depth in range(len(self.job.fanout)):
            weight, bias = (self.state[f"convs.{depth}.{name}"] for name in ("lin.weight", "bias"))
            rows = (scales[:, None] * adjacency * scales) @ (rows.relu() if depth else rows) @ weight.T + bias
        return rows


def saved_model(run):
    return torch.load(run / "model.pt", weights_only=True)
