"""New rows and edges lie over the stored graph for one call.

New nodes are numbered after the stored ones. A node that gains edges gets a copy of its old ones beside them,
in a small part of its own, so it is sampled just as if the files had had them.
"""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dgtp_launch.learning.draws import sample_earlier, sample_edges
from dgtp_launch.serving.rows import NewEdges, NewNodes
from dgtp_launch.serving.stored import StoredGraph
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.types import NEVER, REVERSED, TIMELESS
from dgtp_launch.spec.errors import InputError


class Overlay:
    def __init__(
        self, graph: StoredGraph, nodes: Iterable[NewNodes], edges: Iterable[NewEdges], most_edges: int
    ) -> None:
        self.graph, self._types, self._first, self._most = (
            graph,
            graph.types,
            graph.partition.nodes,
            most_edges,
        )
        self.new_ids: list[Any] = []
        self.new_kinds: list[int] = []
        self._numbers: dict[tuple[int, Any], int] = {}
        self._rows: dict[int, np.ndarray] = {}
        self._times: dict[int, int] = {}
        self.given: list[np.ndarray] = []
        """The nodes of each table of rows."""
        self.links: list[tuple[NewEdges, np.ndarray, np.ndarray]] = []
        """Each table of edges, with its [any, 2] nodes and its times."""
        tables = list(nodes)
        for table in tables:
            self.given.append(own := np.array([self._admit(each, table.kind) for each in table.ids]))
            self._rows |= dict(zip(own.tolist(), table.features, strict=True))
            self._times |= (
                {} if table.times is None else dict(zip(own.tolist(), table.times.tolist(), strict=True))
            )
        keys = [
            each for table, own in zip(tables, self.given, strict=True) for each in self._keys(table, own)
        ]
        self.links = [self._linked(each) for each in edges]
        self.now = max([self._types.seen_before() or 0, *(t + 1 for t in self._times.values() if t < NEVER)])
        self.now = max([self.now, *(int(times.max()) + 1 for *_, times in self.links)])
        self.patched, self.patch = self._patch([*keys, *self.links])

    @property
    def nodes(self) -> int:
        return self._first + len(self.new_ids)

    def find(self, ids: Sequence[Any], kind: int, argument: str) -> np.ndarray:
        nodes = np.array([self._node(each, kind) for each in ids], np.int64)
        if (nodes < 0).any():
            row, name = int(nodes.argmin()), self._types.node_types[kind].name or "node"
            raise InputError(
                f"{argument}, row {row + 1}: the graph has no {name} with the id {str(ids[row])[:60]!r}. "
                "If it is new, give its row in nodes=."
            )
        return nodes

    def ids(self, nodes: np.ndarray, kind: int) -> np.ndarray:
        stored = iter(self.graph.ids(nodes[nodes < self._first], kind))
        found = [
            next(stored) if node < self._first else self.new_ids[node - self._first]
            for node in nodes.tolist()
        ]
        return np.array(found, None if {type(each) for each in found} == {int} else object)

    def kinds(self, nodes: np.ndarray) -> np.ndarray:
        found, is_new = self.graph.partition.types_of(nodes), nodes >= self._first
        found[is_new] = np.array(self.new_kinds, np.int64)[nodes[is_new] - self._first]
        return found

    def times(self, nodes: np.ndarray) -> np.ndarray:
        stored = self.graph.times(np.minimum(nodes, self._first - 1))
        found = np.where(nodes < self._first, stored, TIMELESS)
        for place in np.flatnonzero(np.isin(nodes, list(self._times))):
            found[place] = self._times[int(nodes[place])]
        return found

    def rows(self, nodes: np.ndarray, kind: int) -> np.ndarray:
        """The model's input for nodes of one type. A new node's learned embedding is zeros."""
        width, old = self._types.feature_widths[kind], np.flatnonzero(nodes < self._first)
        rows = np.empty((len(nodes), width + self.graph.learned_widths[kind]), np.float32)
        rows[nodes >= self._first] = 0
        self.graph.fill_rows(rows, old, nodes[old], kind)
        for place in np.flatnonzero(np.isin(nodes, list(self._rows))):
            rows[place, :width] = self._rows[int(nodes[place])]
        return rows

    def node_array(self, name: str, nodes: np.ndarray) -> np.ndarray:
        if name == "types":
            return self.kinds(nodes).astype(np.int32)
        found = self.graph.node_arrays[name][np.minimum(nodes, self._first - 1)]
        if name == "ranks":  # As at `predict`, a new node's is beyond every type's.
            return np.where(nodes < self._first, found, nodes).astype(found.dtype)
        found[nodes >= self._first] = 0
        own = np.flatnonzero(np.isin(nodes, self.patched))
        found[own] += self.patch["gained"][self.patched.searchsorted(nodes[own])]
        return found

    def _node(self, wanted: Any, kind: int) -> int:
        if (kind, wanted) not in self._numbers and (node := self.graph.find(wanted, kind)) >= 0:
            self._numbers[kind, wanted] = node
        return self._numbers.get((kind, wanted), -1)

    def _admit(self, wanted: Any, kind: int) -> int:
        if self._node(wanted, kind) < 0:
            self._numbers[kind, wanted] = self.nodes
            self.new_ids.append(wanted)
            self.new_kinds.append(kind)
        return self._numbers[kind, wanted]

    def _keys(self, table: NewNodes, own: np.ndarray) -> Iterable[tuple[NewEdges, np.ndarray, np.ndarray]]:
        for relation, ids in table.keys.items():
            other = self._types.relations[relation].destination
            found = np.array([-1 if each is None else self._node(each, other) for each in ids])
            if relation == table.time_key:
                times = np.where(found < 0, NEVER, self.times(found.clip(0)))
                self._times |= dict(zip(own.tolist(), times.tolist(), strict=True))
            if dangling := [
                each for each, node in zip(ids, found, strict=True) if each is not None and node < 0
            ]:
                name = self._types.relations[relation].name
                warnings.warn(f"{name} {dangling[0]} names no row, so it makes no edge.", stacklevel=2)
            pairs = np.column_stack([own, found])[found >= 0]
            data = np.zeros((len(pairs), self._types.edge_width), np.float32)
            yield (
                NewEdges("", np.full(len(pairs), relation), [], [], data, None),
                pairs,
                np.full(len(pairs), TIMELESS),
            )

    def _linked(self, edges: NewEdges) -> tuple[NewEdges, np.ndarray, np.ndarray]:
        relation, ends = self._types.relations[edges.relations[0]], []
        for ids, kind in ((edges.sources, relation.source), (edges.destinations, relation.destination)):
            for each in ids if not self._types.feature_widths[kind] else ():  # Such a node needs no row.
                self._admit(each, kind)
            ends.append(self.find(ids, kind, edges.argument))
        times = np.full(len(ends[0]), TIMELESS) if edges.times is None else edges.times
        if edges.times is None and self._types.timeline and self._types.listed != "nodes":
            is_target = np.isin(edges.relations, self._types.target_relations)
            times = np.where(is_target, np.maximum(*map(self.times, ends)), TIMELESS)
        return edges, np.column_stack(ends), times

    def _patch(self, links: Sequence[tuple[NewEdges, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, Arrays]:
        """The new nodes and those that gain edges, ascending, and the arrays of a part that holds them."""
        job, like, new = self.graph.job, self.graph.parts[0], np.arange(self._first, self.nodes)
        added = [each for link in links for each in self._both_ways(*link)]
        if job.self_loops and len(new):
            data = np.zeros((len(new), self._types.edge_width), np.float32)
            start = 0
            for field in self._types.relations[0].fields:
                data[:, start], start = field.is_weight, start + field.width
            added.append(self._arrays(np.column_stack([new, new]), np.zeros(len(new), int), data, new * 0))
        patched = np.unique(np.concatenate([new, *(each["targets"] for each in added)]))
        pieces = [
            *map(self._stored_edges, np.split(patched[patched < self._first], self._cuts(patched))),
            *added,
        ]
        edges = {name: np.concatenate([each[name] for each in pieces]) for name in pieces[0]}
        is_added = np.arange(len(edges["targets"])) >= len(edges["targets"]) - sum(
            len(e["targets"]) for e in added
        )
        are_events = self._types.edges_are_events
        order = np.lexsort(
            [edges["times" if are_events else "indices"], edges["relations"], edges["targets"]]
        )
        if not are_events:  # A repeated edge counts once.
            codes = np.stack([edges[name][order] for name in ("targets", "relations", "indices")])
            order = order[(np.diff(codes, prepend=-1) != 0).any(axis=0) | ~is_added[order]]
        rows = patched.searchsorted(edges["targets"][order])
        patch = {
            name: edges[name][order].astype(like[name].dtype) for name in like.keys() - {"indptr", "indices"}
        }
        is_gain = (is_added & (edges["indices"] != edges["targets"]))[order]  # A degree counts no loop.
        return patched, patch | {
            "indices": edges["indices"][order],
            "indptr": rows.searchsorted(np.arange(len(patched) + 1)),
            "gained": np.bincount(rows[is_gain], minlength=len(patched)).astype(np.int32),
        }

    def _cuts(self, patched: np.ndarray) -> np.ndarray:
        return patched.searchsorted(self.graph.boundaries[1:-1])

    def _arrays(
        self, pairs: np.ndarray, relations: np.ndarray, data: np.ndarray, times: np.ndarray
    ) -> Arrays:
        arrays = {"indices": pairs[:, 0], "targets": pairs[:, 1], "relations": relations, "times": times}
        return arrays | ({"edge_data": data} if "edge_data" in self.graph.parts[0] else {})

    def _both_ways(self, edges: NewEdges, pairs: np.ndarray, times: np.ndarray) -> Iterable[Arrays]:
        """An edge is seen only once its source is there too."""
        yield self._arrays(pairs, edges.relations, edges.data, np.maximum(times, self.times(pairs[:, 0])))
        if self.graph.job.directed:
            return
        known = self._types.relations
        reverses = np.array([*map(self._made_reverse, range(len(known)))])[edges.relations]
        own, data = reverses >= 0, edges.data.copy()
        if REVERSED in known[0].fields:
            data[:, known[0].fields.index(REVERSED)] = 1
        turned = pairs[own, ::-1]
        yield self._arrays(turned, reverses[own], data[own], np.maximum(times[own], self.times(turned[:, 0])))

    def _made_reverse(self, number: int) -> int:
        """The relation that gets this one's edges turned round. -1 if the user's data has those itself."""
        relation = self._types.relations[number]
        if not relation.name or relation.reverse == number:
            return number
        is_added = relation.reverse is not None and self._types.relations[relation.reverse].is_added
        return relation.reverse if is_added and relation.reverse is not None else -1

    def _stored_edges(self, nodes: np.ndarray) -> Arrays:
        """Of some nodes of one part. A hub's are cut to what a call may use."""
        number = int(self.graph.boundaries.searchsorted(nodes[0], "right")) - 1 if len(nodes) else 0
        part, first = self.graph.parts[number], int(self.graph.boundaries[number])
        if "times" in part:
            limits = np.full(len(nodes), NEVER)
            counts, places = sample_earlier(
                part["indptr"], part["times"], nodes - first, limits, self._most, None, part.get("relations")
            )
        else:
            counts, places = sample_edges(
                part["indptr"], first, nodes, self._most + 1, 0, part.get("relations")
            )
        own = {name: values[places] for name, values in part.items() if name != "indptr"}
        pairs, zeros = (
            np.column_stack([own["indices"], nodes.repeat(counts)]),
            np.zeros(len(places), np.int64),
        )
        return self._arrays(
            pairs, own.get("relations", zeros), own.get("edge_data", zeros), own.get("times", zeros)
        )
