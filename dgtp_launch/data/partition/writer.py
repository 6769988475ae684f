"""The arrays that hosts map are written here, with the nodes numbered so that each part owns one range.

The graph is read once, in order, and each batch is dealt out to the files of all parts.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.arrays import ArrayWriter, index_type, node_chunks, row_chunks, write_array
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.partition.steps import Files, Steps
from dgtp_launch.data.sorting import Coded, sorted_codes
from dgtp_launch.data.text_ids import TextIds
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.data.partition import Partition, features_name
from dgtp_launch.spec.progress import Bar

ALL_LABELS = "labels"
"""Beside the partition's own files, if some nodes are in no split. Only the DGL copy takes it."""


def write_arrays(
    graph: Graph, assignment: np.ndarray, parts: int, name: str, folder: Path, bar: Bar
) -> Partition:
    """The manifest is not saved, and has only what the graph shows. `bar` counts to 1."""
    writer, steps = _Writer(graph, assignment, parts, folder, bar), Steps(folder)
    jobs: dict[str, Callable[[], Files]] = {"edges": writer.edges}
    jobs |= {f"features{number}": partial(writer.features, number) for number in range(len(graph.features))}
    jobs |= {"ids": writer.ids} | ({} if graph.node_times is None else {"times": writer.node_times})
    # Links take the place of ids and labels.
    jobs |= {f"{split}-links": partial(writer.links, split) for split in graph.links}
    jobs |= (
        {"examples": writer.examples} if graph.examples else {} if graph.links else {"labels": writer.labels}
    )
    files = {path: file for step, write in jobs.items() for path, file in steps.written(step, write).items()}
    # Plans and profiles go by the digest, and they fit whether or not a model takes the edges' data.
    listed = sorted(array for array in files if not array.endswith("/edge_data"))
    listing = "".join(f"{array} {files[array].sha256}\n" for array in listed)
    ranges = [0, *writer.counts.cumsum().tolist()]
    return Partition(
        name=name,
        digest=hashlib.sha256(listing.encode()).hexdigest(),
        symmetric=graph.symmetric,
        reading=graph.reading,
        boundaries=ranges[:: len(graph.features)],
        edges=graph.edges,
        feature_width=max(graph.types.feature_widths),
        feature_dtype=graph.feature_dtype.name,
        classes=graph.classes,
        multilabel=graph.reading.multilabel,
        split_sizes={split: len(graph.leading(split)) for split in SPLITS},
        files=files,
        types=graph.types,
        ranges=ranges,
    )


class _Writer:
    def __init__(self, graph: Graph, assignment: np.ndarray, parts: int, folder: Path, bar: Bar) -> None:
        self._graph, self._parts, self._folder, self._bar, self._done_bytes = graph, parts, folder, bar, 0
        self._owners = assignment.astype(np.min_scalar_type(parts - 1), copy=False)
        self.counts = np.zeros((parts, len(graph.features)), np.int64)
        """Of each part's nodes of each type."""
        for number, (start, stop) in enumerate(pairwise(graph.type_starts)):
            for rows in row_chunks(own := self._owners[start:stop]):
                self.counts[:, number] += np.bincount(own[rows], minlength=parts)
        # Within a part the nodes keep their order, and so do their types.
        self._old, self._new = (np.empty(graph.nodes, index_type(graph.nodes)) for _ in range(2))
        nexts = self.counts.sum(axis=1).cumsum() - self.counts.sum(axis=1)
        for rows in row_chunks(self._owners):
            order, ends = self._by_part(rows)
            numbers = np.repeat(nexts - ends[:-1], np.diff(ends)) + np.arange(len(order))
            self._old[numbers], self._new[rows][order] = rows.start + order, numbers
            nexts += np.diff(ends)

    def _by_part(self, nodes: slice) -> tuple[np.ndarray, np.ndarray]:
        """The order that groups these nodes by part, and where each group starts and ends in it."""
        counts = np.bincount(self._owners[nodes], minlength=self._parts)
        return np.argsort(self._owners[nodes], kind="stable"), np.concatenate([[0], counts.cumsum()])

    def _open(self, name: str, rows: int, like: np.ndarray) -> ArrayWriter:
        return ArrayWriter(self._folder / f"{name}.npy", (rows, *like.shape[1:]), like.dtype)

    def _add(self, writer: ArrayWriter, rows: np.ndarray) -> None:
        writer.add(rows)
        self._done_bytes += rows.nbytes
        self._bar.update(min(1, self._done_bytes / self._graph.stored_bytes))

    def edges(self) -> Files:
        graph, totals = self._graph, np.zeros(self._parts, np.int64)
        for nodes in row_chunks(self._owners):
            degrees = np.diff(graph.indptr[nodes.start : nodes.stop + 1])
            totals += np.bincount(self._owners[nodes], degrees, self._parts).astype(np.int64)
        present = {"indices": graph.indices, "relations": graph.relations, "edge_data": graph.edge_data}
        present |= {"times": graph.times}
        columns = {name: values for name, values in present.items() if values is not None}
        writers = {}
        for part, (owned, total) in enumerate(zip(self.counts.sum(axis=1), totals.tolist(), strict=True)):
            first = np.zeros(1, index_type(total))
            writers[f"part{part}/indptr"] = self._open(f"part{part}/indptr", owned + 1, first)
            writers[f"part{part}/indptr"].add(first)
            for name, values in (columns | {"indices": self._new}).items():
                writers[f"part{part}/{name}"] = self._open(f"part{part}/{name}", total, values)

        def grouped(nodes: slice) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
            (order, ends), indptr = self._by_part(nodes), graph.indptr[nodes.start : nodes.stop + 1]
            degrees = np.diff(indptr)[order]
            offsets = np.concatenate([[0], degrees.cumsum(dtype=np.int64)])
            places = np.repeat(indptr[order] - offsets[:-1], degrees) + np.arange(offsets[-1])
            found = {name: values[places] for name, values in columns.items()}
            return ends, offsets, found | {"indices": self._new.take(found["indices"])}

        done = np.zeros(self._parts, np.int64)
        for ends, offsets, found in scratch.in_threads(
            grouped, node_chunks(graph.indptr, graph.types.edge_width)
        ):
            for part in np.flatnonzero(np.diff(ends)).tolist():
                own = offsets[ends[part] : ends[part + 1] + 1]
                writers[f"part{part}/indptr"].add(own[1:] - own[0] + done[part])
                done[part] += own[-1] - own[0]
                for name, values in found.items():
                    self._add(writers[f"part{part}/{name}"], values[own[0] : own[-1]])
            for values in columns.values():
                scratch.release(values)
        return _finished(writers)

    def features(self, node_type: int) -> Files:
        matrix, (first, end) = self._graph.feature_rows(node_type), self._graph.type_starts[node_type:][:2]
        names = [features_name(part, node_type) for part in range(self._parts)]
        writers = {name: self._open(name, self.counts[n, node_type], matrix) for n, name in enumerate(names)}
        for rows in scratch.passing(matrix):
            order, ends = self._by_part(slice(first + rows.start, min(end, first + rows.stop)))
            for part in np.flatnonzero(np.diff(ends)):
                self._add(writers[names[part]], matrix[rows][order[ends[part] : ends[part + 1]]])
        return _finished(writers)

    def _in_order(
        self, name: str, values: np.ndarray | TextIds, old_numbers: np.ndarray, like: np.ndarray
    ) -> Files:
        writer = self._open(name, len(old_numbers), like)
        for rows in row_chunks(np.broadcast_to(0, (len(old_numbers), 1 + like[:1].nbytes // 4))):
            self._add(writer, values[old_numbers[rows]])
        return {name: writer.finish()}

    def ids(self) -> Files:
        ids = self._graph.original_ids
        if isinstance(ids, TextIds) and ids.dtype == object:
            ordered = TextIds.of(ids.batches(self._old))
            arrays = {"original_ids": ordered.content, "id_offsets": ordered.offsets}
            return {
                name: write_array(values, self._folder / f"{name}.npy") for name, values in arrays.items()
            }
        like = ids[:1]
        if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
            like = like.astype(index_type(max(int(ids.max()), -int(ids.min()))))
        return self._in_order("original_ids", ids, self._old, like)

    def node_times(self) -> Files:
        assert self._graph.node_times is not None
        return self._in_order("node_times", self._graph.node_times, self._old, self._graph.node_times)

    def labels(self) -> Files:
        graph, files = self._graph, {}
        for split in SPLITS:
            nodes = np.sort(self._new[graph.splits[split]])
            files[f"{split}_ids"] = write_array(nodes, self._folder / f"{split}_ids.npy")
            files |= self._in_order(f"{split}_labels", graph.labels, self._old[nodes], graph.labels)
        labelled = graph.types.node_types[graph.types.target_type].nodes
        if 0 < sum(map(len, graph.splits.values())) < labelled:
            self._in_order(ALL_LABELS, graph.labels, self._old, graph.labels)
        return files

    def examples(self) -> Files:
        """They ascend by their first node, and those of one node keep the user's order."""
        files: Files = {}
        for split in SPLITS:
            order = np.argsort(self._new[self._graph.leading(split)], kind="stable")
            for name, values in self._graph.examples.items():
                if (kind := name.removeprefix(f"{split}_")) == name:
                    continue
                writer = self._open(name, len(order), self._renumbered(kind, values[:0]))
                for rows in row_chunks(np.broadcast_to(0, (len(order), 1 + values[:1].size))):
                    self._add(writer, self._renumbered(kind, values[order[rows]]))
                    scratch.release(values)
                files[name] = writer.finish()
        return files

    def links(self, split: Split) -> Files:
        """They ascend by source. Rivals follow their links, and so do as many negatives."""
        links, negatives, rivals = (
            kind.get(split) for kind in (self._graph.links, self._graph.negatives, self._graph.rivals)
        )
        given = {"edges": links, "negatives": negatives, "rivals": rivals}
        arrays = {kind: rows for kind, rows in given.items() if rows is not None}
        writers = {
            f"{split}_{kind}": self._open(f"{split}_{kind}", len(rows), self._renumbered(kind, rows[:0]))
            for kind, rows in arrays.items()
        }
        links = arrays["edges"]
        carried = [kind for kind in arrays if kind != "rivals" and len(arrays[kind]) == len(links)]

        def chunks() -> Iterator[Coded]:
            for rows in scratch.passing(*(arrays[kind] for kind in carried)):
                pairs = [self._renumbered(kind, arrays[kind][rows]) for kind in carried]
                # Rivals are too wide to be sorted, so they are looked up by their row.
                places = [] if rivals is None else [rows.start + np.arange(len(pairs[0]))]
                yield pairs[0][:, 0].astype(np.int64), *pairs, *places

        for _, *found in sorted_codes(chunks()):
            for kind, pairs in zip(carried, found, strict=False):
                self._add(writers[f"{split}_{kind}"], pairs)
            if rivals is not None:
                for rows in row_chunks(np.broadcast_to(0, (len(found[-1]), rivals.shape[1]))):
                    self._add(writers[f"{split}_rivals"], self._renumbered("rivals", rivals[found[-1][rows]]))
                    scratch.release(rivals)
        if negatives is not None and "negatives" not in carried:
            for rows in scratch.passing(negatives):
                self._add(writers[f"{split}_negatives"], self._renumbered("negatives", negatives[rows]))
        return _finished(writers)

    def _renumbered(self, kind: str, rows: np.ndarray) -> np.ndarray:
        if kind not in ("edges", "negatives"):
            return self._new[rows] if kind in ("rivals", "ids") else rows
        ends = self._new[rows[:, :2]]
        return (
            ends if self._graph.relations is None else np.column_stack([ends, rows[:, 2].astype(ends.dtype)])
        )


def _finished(writers: dict[str, ArrayWriter]) -> Files:
    return {name: writer.finish() for name, writer in writers.items()}
