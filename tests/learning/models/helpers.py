"""A small graph, and the ways in which a run calls a model on it."""

import textwrap

import numpy as np
import torch

from dgtp_launch.learning import draws
from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.run.inputs.model_code import read_model_code
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.model import ModelSpec
from dgtp_launch.tasks.batches.blocks import LayerBuilder

NODES, WIDTH, HIDDEN, CLASSES = 40, 10, 8, 3


def spec_for(model, *arguments, in_width=WIDTH, **changes):
    job = load_job(None, {"model": str(model), "model_arg": list(arguments)})
    values = {"task": "classify", "hidden": HIDDEN, "out_width": CLASSES}
    values |= {"types": GraphTypes.plain(NODES, 0, in_width), "learned_widths": [0]}
    values |= {"two_classes": False, "layers": 2, "dropout": 0.5, "seed": 3} | changes
    code = read_model_code(job, None)
    return ModelSpec(built_in=job.built_in_model, code=code, arguments=job.model_arg, **values)


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text))
    return path


def tried(spec):
    """The model in evaluation mode, and its traits."""
    traits, model = try_model(spec), build_model(spec)
    model.module.eval()
    return model, traits


def shaken(model):
    """With no bias at zero."""
    for parameter in model.module.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return model


class Graph:
    """Directed, with some self-loops, a repeated edge, and three isolated nodes at the end."""

    def __init__(self, width=WIDTH):
        random = np.random.default_rng(0)
        ends = np.concatenate([random.integers(NODES - 3, size=(200, 2)), [[0, 0], [5, 5], [1, 2], [1, 2]]])
        sources, targets = ends[ends[:, 1].argsort(kind="stable")].T.copy()
        self.indptr, self.indices = np.searchsorted(targets, np.arange(NODES + 1)), sources
        self.edge_index = torch.tensor(np.stack([sources, targets]))
        self.rows = torch.tensor(random.normal(size=(NODES, width)), dtype=torch.float32)
        self.arrays = {
            "degrees": torch.tensor(np.bincount(targets[sources != targets], minlength=NODES)).int(),
            "ranks": torch.tensor(random.permutation(NODES)).int(),
        }

    def batch(self, traits, seeds=range(NODES), fanouts=(-1, -1), key=0):
        nodes, expanded, blocks = np.array(seeds), 0, []
        for hop, fanout in enumerate(reversed(fanouts)):
            counts, edges = draws.sample_edges(self.indptr, 0, nodes[expanded:], fanout, 16 * key + hop)
            counts = np.concatenate([np.zeros(expanded, int), counts])
            expanded = len(nodes) if traits.expands_once else 0
            layer, nodes = LayerBuilder(NODES).extend(nodes, counts, self.indices[edges])
            blocks.insert(0, Block(torch.from_numpy(layer.indptr), torch.from_numpy(layer.indices)))
        return Inputs([self.rows[nodes]], blocks, nodes, key, self._arrays(traits, nodes))

    @torch.no_grad()
    def by_layers(self, model, traits, layers=2):
        """One chunk has no nodes, and one has no edges."""
        rows, chunks = self.rows, [slice(0, 0), slice(0, 4), slice(4, NODES - 3), slice(NODES - 3, NODES)]
        for depth in range(layers):
            messages = torch.cat([model.message(depth, rows[c], self._arrays(traits, c)) for c in chunks])
            made = []
            for chunk in chunks:
                offsets = self.indptr[chunk.start : chunk.stop + 1]
                arrays = (offsets - offsets[0], self.indices[offsets[0] : offsets[-1]])
                block = Block(*(torch.tensor(array).int() for array in arrays))
                made.append(model.combine(depth, block, rows[chunk], messages, self._arrays(traits, chunk)))
            rows = torch.cat(made)
        return rows

    def _arrays(self, traits, nodes):
        return {name: self.arrays[name][nodes] for name in traits.node_arrays}
