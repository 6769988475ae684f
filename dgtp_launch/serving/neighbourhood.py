"""The layers of neighbours around a call's nodes, within a limit on the edges of each hop."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dgtp_launch.serving.overlay import Overlay
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.schedule import derive_key
from dgtp_launch.tasks.batches.blocks import Layer, LayerBuilder, extend_in_time
from dgtp_launch.tasks.batches.neighbours import Neighbours

_SPARE_NODES = 1 << 16
_of_thread = threading.local()


class TooLarge(Exception):
    """These nodes' neighbourhoods exceed the limit together, so they are to be asked about apart."""


class Neighbourhood(NamedTuple):
    layers: list[Layer]
    """Input layer first."""
    nodes: np.ndarray
    """The first layer's sources."""


class Expander:
    def __init__(self, overlay: Overlay, most_edges: int, key: int, expands_once: bool) -> None:
        self._overlay, self._most, self._key, self._expands_once = overlay, most_edges, key, expands_once
        graph, patch = overlay.graph, {name: each for name, each in overlay.patch.items() if name != "gained"}
        self._parts, self._firsts = [*graph.parts, patch], [*graph.boundaries[:-1].tolist(), 0]
        self._relations, is_uniform = len(graph.types.relations), graph.job.temporal_sampling == "uniform"
        self._draws = [
            Neighbours(first, part, self._relations, is_uniform)
            for first, part in zip(self._firsts, self._parts, strict=True)
        ]

    def around(self, seeds: np.ndarray, times: np.ndarray | None, fanouts: Sequence[int]) -> Neighbourhood:
        """Each seed is there once, or once for each of its times."""
        nodes, expanded, layers = seeds.astype(np.int64), 0, list[Layer]()
        limits, moments = np.unique(times, return_inverse=True) if times is not None else (None, None)
        for hop, fanout in enumerate(reversed(fanouts)):
            own = None if limits is None or moments is None else limits[moments[expanded:]]
            counts, edges = self.edges_into(nodes[expanded:], own, fanout, hop, may_split=len(seeds) > 1)
            counts = np.concatenate([np.zeros(expanded, np.int64), counts])
            expanded = len(nodes) if self._expands_once else 0
            if moments is None:
                layer, nodes = self._builder.extend(nodes, counts, edges.pop("neighbours"))
            else:
                layer, nodes, moments = extend_in_time(nodes, moments, counts, edges.pop("neighbours"))
            layers.insert(0, layer._replace(**edges))
        return Neighbourhood(layers, nodes)

    def as_whole_graph(self, seeds: np.ndarray, depth: int) -> Neighbourhood:
        """For a model that takes one graph and may count degrees in it, so it needs one hop more.

        As in a pass over the whole graph, the last layer has every edge, and all nodes are its targets.
        """
        layers, nodes = self.around(seeds, None, [-1] * (depth + 1))
        counts = np.zeros(len(nodes), np.int64)
        for layer in layers:
            counts[: len(layer.indptr) - 1] += np.diff(layer.indptr)
        joined = {
            name: np.concatenate([getattr(layer, name) for layer in reversed(layers)])
            for name in ("indices", "relations", "edge_data")
            if getattr(layers[0], name) is not None
        }
        empty = Layer(np.zeros(len(nodes) + 1, np.int32), **{name: each[:0] for name, each in joined.items()})
        return Neighbourhood(
            [*[empty] * (depth - 1), Layer(np.append(0, counts.cumsum()).astype(np.int32), **joined)], nodes
        )

    def edges_into(
        self, nodes: np.ndarray, limits: np.ndarray | None, fanout: int, hop: int = 0, may_split: bool = False
    ) -> tuple[np.ndarray, Arrays]:
        """How many edges each node gets, and their arrays, node after node."""
        groups, degrees = list(self._by_part(nodes)), np.zeros(len(nodes), np.int64)
        for part, places, rows in groups:
            indptr, first = self._parts[part]["indptr"], self._firsts[part]
            degrees[places] = indptr[rows - first + 1] - indptr[rows - first]
        if (degrees if fanout < 0 else np.minimum(degrees, fanout * self._relations)).sum() > self._most:
            if may_split:
                raise TooLarge
            fanout = self._fanout_within_limit(degrees)
        counts, answers = np.zeros(len(nodes), np.int64), []
        for part, places, rows in groups:
            asked = {"nodes": rows, "draw": np.array([fanout, derive_key(self._key, hop)])}
            answers.append(
                self._draws[part].drawn(asked | ({} if limits is None else {"times": limits[places]}))
            )
            counts[places] = answers[-1].pop("counts")
        starts, edges = counts.cumsum() - counts, Arrays()
        for (_, places, _), answer in zip(groups, answers, strict=True):
            own = counts[places]
            to = np.arange(own.sum()) + (starts[places] - (own.cumsum() - own)).repeat(own)
            for name, values in answer.items():
                dtype = (
                    np.int32 if values.dtype == np.uint16 else values.dtype
                )  # torch can do little with that
                edges.setdefault(name, np.empty((counts.sum(), *values.shape[1:]), dtype))[to] = values
        return counts, edges

    def _by_part(self, nodes: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each part with the places of its nodes, and their numbers there. The patch is last, and always."""
        patched, last = self._overlay.patched, len(self._parts) - 1
        owners = self._overlay.graph.boundaries.searchsorted(nodes, "right") - 1
        owners[np.isin(nodes, patched)] = last
        for part in np.flatnonzero(np.bincount(owners, minlength=last)[:last]).tolist():
            yield part, (places := np.flatnonzero(owners == part)), nodes[places]
        yield last, (places := np.flatnonzero(owners == last)), patched.searchsorted(nodes[places])

    def _fanout_within_limit(self, degrees: np.ndarray) -> int:
        ordered = np.sort(degrees)
        # How many edges there are if no node gets more than each of these degrees.
        totals = ordered.cumsum() + ordered * np.arange(len(ordered))[::-1]
        whole = int(totals.searchsorted(self._most, "right"))
        each = (self._most - int(ordered[:whole].sum())) // (len(ordered) - whole)
        warnings.warn(
            f"A hop around one node has more than {self._most:,} edges, so the nodes with most of them were "
            "sampled. Its answer is approximate.",
            stacklevel=2,
        )
        return max(1, each // self._relations)

    @property
    def _builder(self) -> LayerBuilder:
        """A table over the whole graph would cost each call its pages, so a thread keeps one."""
        if getattr(_of_thread, "size", 0) < self._overlay.nodes:
            _of_thread.size = self._overlay.nodes + _SPARE_NODES
            _of_thread.builder = LayerBuilder(_of_thread.size)
        return _of_thread.builder
