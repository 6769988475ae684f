"""Reading a user's own partition in DGL's format, one part at a time. Its files are never changed."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.partitioning.parts import Part
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.dgl_config import DglConfig, read_dgl_config
from dgtp_launch.data.readers.dgl_files import damaged, load_graphs, load_tensors
from dgtp_launch.data.readers.finish import complete, reading_of
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.nodes import NodeData, check_ignored
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, FeatureSource, Reading

_NO_FLAGS = DataOptions()
_GLOBAL_ID = "_ID"


def streams(options: DataOptions) -> bool:
    """Whether `PartReader` can do what the flags ask. For the rest, the whole graph has to be read."""
    changes = options.split or options.self_loops or options.features or options.ignore or options.label
    return options.task == "classify" and options.for_prediction is None and not changes


def read(path: Path, options: DataOptions) -> Graph:
    config = read_dgl_config(path)
    require_memory(2 * sum(file.stat().st_size for file in config.files()), f"Reading {config.path}")
    files, account = _Files(config), _account(config)
    arrays = Arrays(path, files.names, files.whole)
    check_ignored(arrays.names, str(path), options)
    nodes = NodeData(arrays, arrays.id_names(), options, account)
    degrees, indices, ids = map(np.concatenate, zip(*files.structures(), strict=True))
    checker = Checker(str(path), ids)
    features, encoding = nodes.features(checker.nodes)
    targets, members = nodes.targets(checker)
    graph = Graph(
        indptr=np.concatenate([[0], np.cumsum(degrees, dtype=np.int64)]),
        indices=indices,
        features=checker.features(features),
        labels=targets.labels,
        classes=targets.classes,
        splits=members,
        original_ids=ids,
        symmetric=False,
    )
    return complete(graph, options, account, targets, encoding)


class PartReader:
    """Labels and splits are read for all nodes at once; edges and features for one part at a time."""

    def __init__(self, config: DglConfig) -> None:
        self._config, self._files, self._account = config, _Files(config), _account(config)
        arrays = Arrays(config.path, self._files.names, self._files.whole)
        nodes = NodeData(arrays, arrays.id_names(), _NO_FLAGS, self._account)
        first, self._features = self._files.node_data(0), nodes.feature_names
        self._sources = [FeatureSource(name=name, width=first[name][0].size) for name in self._features]
        self._width = sum(source.width for source in self._sources)
        self._account.lines.append(
            f"Features: {self._width:,} per node, from {names.listed(self._features)}."
        )
        count = config.boundaries[-1]
        own_ids = [arrays.numbers(name).ravel() for name in arrays.id_names()]
        named_by = own_ids[0] if own_ids and len(own_ids[0]) == count else np.arange(count)
        self._targets, self._members = nodes.targets(Checker(str(config.path), named_by))

    def __iter__(self) -> Iterator[Part]:
        for number, (degrees, indices, ids) in enumerate(self._files.structures()):
            start, stop = self._config.boundaries[number : number + 2]
            rows = [self._files.node_data(number)[name] for name in self._features]
            checker = Checker(str(self._config.parts[number].node_data), ids)
            yield Part(
                first_node=start,
                indptr=np.concatenate([[0], np.cumsum(degrees)]).astype(index_type(len(indices))),
                indices=indices,
                features=checker.features(rows[0] if len(rows) == 1 else np.column_stack(rows)),
                labels=self._targets.labels[start:stop],
                splits={split: own[(own >= start) & (own < stop)] for split, own in self._members.items()},
                original_ids=ids,
            )

    def reading(self) -> Reading:
        shape = self._config.boundaries[-1], self._config.edges, self._width
        encoding = Encoding(sources=self._sources)
        return reading_of(*shape, self._targets, self._members, encoding, _NO_FLAGS, self._account)


def _account(config: DglConfig) -> Account:
    return Account([f"Edges: as they are in the {len(config.parts)} parts of {config.path.name}."])


class _Files:
    def __init__(self, config: DglConfig) -> None:
        self._config = config
        self.node_data = lru_cache(maxsize=1)(self._node_data)
        self._forms: dict[str, object] | None = None
        self._narrow: dict[str, np.ndarray] = {}
        self.names = list(self.node_data(0))

    def _node_data(self, number: int) -> dict[str, np.ndarray]:
        file = self._config.parts[number].node_data
        data = load_tensors(file)
        forms: dict[str, object] = {name: (values.dtype, values.shape[1:]) for name, values in data.items()}
        self._forms = forms if self._forms is None else self._forms
        if forms != self._forms:
            raise damaged(file, "its features or labels differ in form from the other parts'")
        start, stop = self._config.boundaries[number : number + 2]
        if any(values.shape[:1] != (stop - start,) for values in data.values()):
            raise damaged(file, f"it does not hold a row for each of the part's {stop - start:,} nodes")
        return data

    def whole(self, name: str) -> np.ndarray:
        """One array of all parts. Those of one number per node come along, to save passes over the files."""
        if name not in self._narrow:
            wanted = {name} | {other for other, values in self.node_data(0).items() if values.ndim == 1}
            pieces: dict[str, list[np.ndarray]] = {other: [] for other in wanted - set(self._narrow)}
            for number in range(len(self._config.parts)):
                for other, found in pieces.items():
                    found.append(self.node_data(number)[other])
            self._narrow |= {other: np.concatenate(found) for other, found in pieces.items()}
        values = self._narrow[name]
        # DGL takes any number but 0 as true, and such a mask must not pass for a list of ids.
        return values != 0 if names.by_split(names.NODE_SPLIT_FORMS, [name]) else values

    def structures(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each part's in-degrees, in-neighbours and original ids."""
        edges = 0
        for number in range(len(self._config.parts)):
            structure = self._structure(number)
            edges += len(structure[1])
            yield structure
        if edges != self._config.edges:
            listed = self._config.edges
            raise damaged(self._config.path, f"it lists {listed:,} edges, but its parts hold {edges:,}")

    def _structure(self, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        files, nodes = self._config.parts[number], self._config.boundaries[-1]
        start, stop = self._config.boundaries[number : number + 2]
        graph = next(iter(load_graphs(files.graph)[0]), None)
        if graph is None or {_GLOBAL_ID, "inner_node"} - set(graph.ndata) or "inner_edge" not in graph.edata:
            raise damaged(files.graph, "it is a graph, but not a part of one")
        global_ids, inner = graph.ndata[_GLOBAL_ID].numpy(), graph.ndata["inner_node"].numpy() != 0
        if not np.array_equal(global_ids[inner], np.arange(start, stop)):
            raise damaged(files.graph, f"it does not own nodes {start} to {stop - 1}, as the JSON says")
        ends = np.stack([end.numpy() for end in graph.edges()])[:, graph.edata["inner_edge"].numpy() != 0]
        if ends.size and not 0 <= ends.min() <= ends.max() < len(global_ids):
            raise damaged(files.graph, "an edge names a node that is not in it")
        if not inner[ends[1]].all() or global_ids.min() < 0 or global_ids.max() >= nodes:
            raise damaged(files.graph, "its edges do not fit the nodes that the JSON gives it")
        sources, destinations = global_ids.astype(index_type(nodes))[ends]

        # The ids from before partitioning, where the partition kept them; else its own.
        if name := names.find(names.NODE_IDS, self.names):
            ids = self.node_data(number)[name].ravel()
        elif files.original_ids:
            ids = next(iter(load_tensors(files.original_ids).values()), np.empty(0))
        else:
            ids = graph.ndata["orig_id" if "orig_id" in graph.ndata else _GLOBAL_ID].numpy()[inner]
        if ids.shape != (stop - start,):
            raise damaged(files.graph.parent, "it does not hold one original id per node")
        degrees = np.bincount(destinations - start, minlength=stop - start)
        return degrees, sources[np.argsort(destinations, kind="stable")], ids
