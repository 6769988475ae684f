"""A run's model, built in this process and applied to the neighbourhoods of a few nodes."""

import threading
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.learning.models.base import Block, Inputs
from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.learning.state import load_saved, undisturbed_generators
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.flags import saved_job
from dgtp_launch.run.inputs.model_code import read_model_code
from dgtp_launch.run.setup import Setup
from dgtp_launch.serving.neighbourhood import Expander, Neighbourhood, TooLarge
from dgtp_launch.serving.opening import graph_of
from dgtp_launch.serving.overlay import Overlay
from dgtp_launch.serving.stored import StoredGraph
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.schedule import Step
from dgtp_launch.tasks.batches.blocks import Layer

MOST_EDGES, _MOST_VALUES, _SEEDS_AT_ONCE = 1_000_000, 1 << 28, 1 << 15
_BUILDING = threading.Lock()


class Engine:
    def __init__(self, run: RunFolder, data_dir: Path | None, progress: Progress) -> None:
        job = saved_job(run, {"data_dir": data_dir})
        if not run.model.is_file():
            raise InputError(f"{run} has no model.pt yet. Finish the run with: dgtp-launch --resume {run}")
        data, self.warning = graph_of(run, job, progress)
        setup = Setup(job, read_model_code(job, run), data, progress)
        with _BUILDING, undisturbed_generators():
            self.setup = replace(setup, traits=try_model(setup.model))
            self.model = build_model(self.setup.model)
        load_saved(self.model.module, run.model, str(run.model))
        self.model.module.eval()
        self.graph, self.objective = StoredGraph(self.setup, run), self.setup.objective
        spec, width = self.setup.model, max(self.setup.model.in_width, job.hidden)
        # Each edge may bring an input row, unless there are fewer nodes than that anyway.
        self.most_edges = (
            min(MOST_EDGES, _MOST_VALUES // width) if spec.nodes * width > _MOST_VALUES else MOST_EDGES
        )
        self._key = replace(self.setup, job=job.model_copy(update={"workers": 1})).schedule.key_of(
            Step("test", 0, 0)
        )
        # A user's model may keep state between its lines.
        self.calling = threading.Lock() if spec.code else nullcontext()

    def expander(self, overlay: Overlay) -> Expander:
        return Expander(overlay, self.most_edges, self._key, self.setup.traits.expands_once)

    @property
    def has_hidden_rows(self) -> bool:
        """Whether a node's embedding is its last layer's input, as at `predict`."""
        is_layered = self.setup.traits.layerwise and not self.graph.types.timeline
        return is_layered and self.objective.has_head and self.setup.model.layers > 1

    def outputs(
        self, overlay: Overlay, seeds: np.ndarray, times: np.ndarray | None, hidden: bool = False
    ) -> Tensor:
        """For different nodes, or nodes at times. With `hidden`, the last layer's input instead."""
        if not len(seeds):
            return torch.empty(0, self.setup.model.hidden if hidden else self.setup.model.out_width)
        try:
            if len(seeds) > _SEEDS_AT_ONCE:
                raise TooLarge
            around = self._around(overlay, seeds, times, self.setup.model.layers - hidden)
        except TooLarge:
            halves = slice(len(seeds) // 2), slice(len(seeds) // 2, None)
            return torch.cat(
                [self.outputs(overlay, seeds[h], None if times is None else times[h], hidden) for h in halves]
            )
        kinds, nodes = overlay.kinds(around.nodes), around.nodes
        arrays: dict[str, Tensor] = {
            name: torch.from_numpy(overlay.node_array(name, nodes)) for name in self.setup.traits.node_arrays
        }
        rows = [
            torch.from_numpy(overlay.rows(nodes[kinds == kind], kind))
            for kind in range(len(self.graph.types.node_types))
        ]
        with self.calling, torch.no_grad():
            if hidden:
                return self._by_layers(around.layers, rows, kinds, arrays)
            inputs = Inputs(rows, list(map(_block, around.layers)), nodes, self._key, arrays)
            return self.model.outputs(inputs)[: len(seeds)].float()

    def _around(
        self, overlay: Overlay, seeds: np.ndarray, times: np.ndarray | None, depth: int
    ) -> Neighbourhood:
        """Every neighbour counts, but under time, where the run's own sampling does."""
        if times is not None:
            return self.expander(overlay).around(seeds, times, self.setup.job.fanout)
        if depth < self.setup.model.layers or not self.setup.traits.expands_once:
            return Expander(overlay, self.most_edges, self._key, False).around(seeds, None, [-1] * depth)
        return self.expander(overlay).as_whole_graph(seeds, depth)

    def _by_layers(
        self, layers: list[Layer], rows: list[Tensor], kinds: np.ndarray, arrays: dict[str, Tensor]
    ) -> Tensor:
        for depth, layer in enumerate(layers):
            places = {kind: np.flatnonzero(kinds == kind) for kind in np.unique(kinds).tolist()}
            own = {kind: {name: each[its] for name, each in arrays.items()} for kind, its in places.items()}
            messages = _joined(
                [self.model.message(depth, rows[k], own[k]) for k in places], list(places.values())
            )
            kinds = kinds[: len(layer.indptr) - 1]
            places, rows = (
                {kind: np.flatnonzero(kinds == kind) for kind in np.unique(kinds).tolist()},
                list(rows),
            )
            for kind, its in places.items():
                first = {name: each[: len(its)] for name, each in own[kind].items()}
                rows[kind] = self.model.combine(
                    depth, _block(_of_targets(layer, its)), rows[kind][: len(its)], messages, first
                )
        return _joined([rows[kind] for kind in places], list(places.values()))


def _block(layer: Layer) -> Block:
    return Block(*(None if each is None else torch.from_numpy(each) for each in layer))  # type: ignore[arg-type]


def _of_targets(layer: Layer, targets: np.ndarray) -> Layer:
    counts = np.diff(layer.indptr)
    edges = np.isin(np.arange(len(counts)), targets).repeat(counts)
    own = {
        name: each[edges] for name, each in layer._asdict().items() if each is not None and name != "indptr"
    }
    return Layer(np.append(0, counts[targets].cumsum()).astype(np.int32), **own)


def _joined(pieces: list[Tensor], places: list[np.ndarray]) -> Tensor:
    return torch.cat(pieces)[torch.from_numpy(np.concatenate(places).argsort())] if pieces[1:] else pieces[0]
