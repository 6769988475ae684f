"""One process that trains a heterogeneous graph in plain DGL. It shares our draws and first weights."""

from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from dgtp_launch.learning import draws
from dgtp_launch.learning.models.build import build_model
from dgtp_launch.spec.data.partition import features_name
from dgtp_launch.spec.schedule import derive_key
from tests.reference import OPTIMISERS, ranking_loss_by_pairs, setup_of, training_batches


class TypedReference:
    """Nodes keep the partition's numbers, so every type has room for all of them."""

    def __init__(self, run):
        import dgl

        self.setup = setup = setup_of(run)
        self.job, self.array, partition = setup.job, setup.data.array, setup.partition
        parts, self.types, spec = range(partition.parts), partition.types, setup.model
        self.names, self.nodes = [each.name for each in self.types.node_types], np.arange(partition.nodes)
        self.kinds = partition.types_of(self.nodes)
        degrees = np.concatenate([np.diff(self.array(f"part{part}/indptr")) for part in parts])
        self.indptr, self.destinations = np.concatenate([[0], degrees.cumsum()]), self.nodes.repeat(degrees)
        self.sources, self.relations = (
            np.concatenate([self.array(f"part{part}/{name}") for part in parts])
            for name in ("indices", "relations")
        )
        self.features = [torch.zeros(len(self.nodes), width) for width in self.types.feature_widths]
        for kind, features in enumerate(self.features):
            rows = np.concatenate([self.array(features_name(part, kind)) for part in parts])
            features[self.kinds == kind] = torch.tensor(rows).float()
        first = draws.uniform_rows(
            self.nodes, spec.embedding_width, derive_key(self.job.seed, "embeddings"), 0.1
        )
        self.embeddings = nn.Embedding.from_pretrained(torch.tensor(first), freeze=False, sparse=True)
        self.model, widths = nn.Module(), spec.in_widths
        self.model.layers = nn.ModuleList()
        for width in [*[spec.hidden] * (spec.layers - 1), spec.out_width]:
            convolutions = {
                each.name: dgl.nn.SAGEConv((widths[each.source], widths[each.destination]), width, "mean")
                for each in self.types.relations
            }
            self.model.layers.append(dgl.nn.HeteroGraphConv(convolutions))
            widths = [width] * len(widths)
        if self.job.task == "link" and len(self.types.target_relations) > 1:
            self.model.distmult = nn.Parameter(torch.empty(len(self.types.relations), spec.out_width))
        self.model.load_state_dict(build_model(spec).module.state_dict())

    def losses(self):
        job, losses = self.job, []
        sparse = torch.optim.SGD if job.optimizer == "sgd" else torch.optim.SparseAdam
        optimisers = [
            OPTIMISERS[job.optimizer](self.model.parameters(), lr=job.lr),
            sparse(self.embeddings.parameters(), lr=job.embedding_lr or job.lr),
        ]
        for key, positions in training_batches(self.setup):
            self.model.zero_grad(set_to_none=False)
            self.embeddings.zero_grad()
            loss = (self._link_loss if job.task == "link" else self._node_loss)(key, positions)
            loss.backward()
            for optimiser in optimisers:
                optimiser.step()
            losses.append(loss.item())
        return losses

    @torch.no_grad()
    def saved_outputs(self, run):
        """For every node, with every neighbour, from the run's model.pt and embeddings.npz."""
        self.model.load_state_dict(torch.load(run / "model.pt"))
        saved, ids = np.load(run / "embeddings.npz"), self.array("original_ids").astype(str)
        numbers = {(self.names[kind], ids[node]): node for node, kind in enumerate(self.kinds)}
        keys = zip(saved["node_types"], saved["node_ids"].astype(str), strict=True)
        self.embeddings.weight[[numbers[key] for key in keys]] = torch.tensor(saved["embeddings"])
        return self._outputs(self.nodes, 0, [-1] * len(self.job.fanout), 0)

    def scores(self, outputs, pairs):
        products = outputs[pairs[:, 0]] * outputs[pairs[:, 1]]
        return (
            products * self.model.distmult[pairs[:, 2]] if hasattr(self.model, "distmult") else products
        ).sum(1)

    def _blocks(self, seeds, key, fanouts, hidden):
        import dgl

        blocks, wanted = (
            [],
            {name: torch.tensor(seeds[self.kinds[seeds] == k]) for k, name in enumerate(self.names)},
        )
        for hop, fanout in enumerate(reversed(fanouts)):
            nodes = torch.cat(list(wanted.values())).numpy()
            _, drawn = draws.sample_edges(self.indptr, 0, nodes, fanout, derive_key(key, hop), self.relations)
            edges = zip(self.sources[drawn], self.destinations[drawn], self.relations[drawn], strict=True)
            drawn = drawn[np.array([edge not in hidden for edge in edges])]
            by_relation = {
                self.types.triple(relation): (self.sources[own].astype(int), self.destinations[own])
                for relation in range(len(self.types.relations))
                for own in [drawn[self.relations[drawn] == relation]]
            }
            frontier = dgl.heterograph(by_relation, dict.fromkeys(self.names, len(self.nodes)))
            blocks.insert(0, dgl.to_block(frontier, wanted))
            wanted = {name: blocks[0].srcnodes[name].data[dgl.NID] for name in self.names}
        return blocks

    def _outputs(self, seeds, key, fanouts, dropout, hidden=frozenset()):
        """A row for every node, filled for the seeds."""
        blocks, rows = self._blocks(seeds, key, fanouts, hidden), {}
        edges = zip(self.sources, self.destinations, self.relations, strict=True) if self.job.degrees else ()
        ends = torch.tensor([edge[1] for edge in edges if edge[0] != edge[1] and edge not in hidden]).long()
        degrees = ends.bincount(minlength=len(self.nodes)).log1p()[:, None]
        for kind, name in enumerate(self.names):
            nodes = blocks[0].srcnodes[name].data["_ID"]
            learned = [self.embeddings(nodes)] if self.setup.model.learned_widths[kind] else []
            rows[name] = torch.cat(
                [*[degrees[nodes]] * bool(self.job.degrees), self.features[kind][nodes], *learned], 1
            )
        for depth, (layer, block) in enumerate(zip(self.model.layers, blocks, strict=True)):
            for name in self.names if depth else ():
                nodes = block.srcnodes[name].data["_ID"].numpy()
                kept = draws.kept(nodes, self.job.hidden, derive_key(key, "dropout", depth), dropout, "cpu")
                rows[name] = rows[name].relu() * kept / (1 - dropout)
            rows = layer(block, rows)
        outputs = torch.zeros(len(self.nodes), self.setup.model.out_width)
        for name, own in rows.items():
            outputs = outputs.index_add(0, blocks[-1].dstnodes[name].data["_ID"], own)
        return outputs

    def _node_loss(self, key, positions):
        seeds, labels = self.array("train_ids")[positions].astype(int), self.array("train_labels")
        outputs = self._outputs(seeds, key, self.job.fanout, self.job.dropout)[seeds]
        if self.job.task == "classify":
            return functional.cross_entropy(outputs, torch.tensor(labels[positions]).long())
        return functional.mse_loss(
            outputs, torch.tensor((labels - labels.mean(0)) / labels.std(0)).float()[positions]
        )

    def _link_loss(self, key, positions):
        edges, each = self.array("train_edges")[positions], self.job.negatives
        hidden = {
            (*ends, relation)
            for *pair, own in edges.tolist()
            for ends in (pair, pair[::-1])
            for relation in (own, self.types.relations[own].reverse)
        }
        nodes, targets = self.setup.objective.examples({"edges": edges}, positions, key)
        if self.job.link_loss in ("softmax", "bpr"):
            outputs = self._outputs(nodes.astype(int), key, self.job.fanout, self.job.dropout, hidden)
            return ranking_loss_by_pairs(self.setup.objective, edges, key, partial(self.scores, outputs))
        pairs = np.column_stack([nodes[targets["pairs"][:, :2]], targets["pairs"][:, 2]]).astype(int)
        true, wrong = pairs[: len(edges)], pairs[len(edges) :]
        assert np.array_equal(true, edges) and ((wrong == edges.repeat(each, 0)).sum(1) >= 2).all()
        assert np.array_equal(self.kinds[wrong[:, :2]], self.kinds[edges[:, :2]].repeat(each, 0))
        outputs = self._outputs(nodes.astype(int), key, self.job.fanout, self.job.dropout, hidden)
        linked = (torch.arange(len(pairs)) < len(edges)).float()
        return functional.binary_cross_entropy_with_logits(self.scores(outputs, pairs), linked)
