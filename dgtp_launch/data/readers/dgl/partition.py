"""A user's own partition in DGL's format: whole, or one part at a time. Its files are never changed."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from dgtp_launch.data.graph import Graph, index_type
from dgtp_launch.data.partitioning.parts import Part
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.dgl.config import DglConfig, read_dgl_config
from dgtp_launch.data.readers.dgl.files import damaged, load_tensors
from dgtp_launch.data.readers.dgl.part_edge_data import chosen_data, read_edge_arrays, with_own_data
from dgtp_launch.data.readers.dgl.parts import GLOBAL_ID, TRAINER_ID, load_part, with_plain_masks
from dgtp_launch.data.readers.dgl.typed_partition import read_typed
from dgtp_launch.data.readers.finish import complete, reading_of
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.nodes import NodeData, check_ignored
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, FeatureSource, Reading
from dgtp_launch.spec.errors import InputError

_NO_FLAGS = DataOptions()


def streams(config: DglConfig, options: DataOptions) -> bool:
    """Whether `PartReader` can do what the flags ask. For the rest, the whole graph has to be read."""
    changes = options.split or options.self_loops or options.features or options.ignore or options.label
    if config.is_heterogeneous or changes or options.task != "classify" or options.for_prediction is not None:
        return False
    return not _takes_edge_data(config, options)


def _takes_edge_data(config: DglConfig, options: DataOptions) -> bool:
    return options.edge_data and any(set(load_tensors(file)) - {TRAINER_ID} for file in config.edge_files())


def read(path: Path, options: DataOptions) -> Graph:
    config = read_dgl_config(path)
    with_edge_files = config.is_heterogeneous or options.edge_data
    read_files = config.files() + (config.edge_files() if with_edge_files else [])
    require_memory(2 * sum(file.stat().st_size for file in read_files), f"Reading {config.path}")
    if config.is_heterogeneous:
        return read_typed(config, options)
    if options.trained_types and options.trained_types.is_heterogeneous:
        raise InputError(
            f"The model was trained on a graph with types of node or of edge, and {path} has none. "
            "Give a graph like the one it was trained on."
        )
    files, account = _Files(config), _account(config)
    arrays = Arrays(path, files.names, files.whole)
    edge_arrays = read_edge_arrays(config, account) if _takes_edge_data(config, options) else {}
    check_ignored([*arrays.names, *edge_arrays], str(path), options)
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
    data = chosen_data(config, edge_arrays, options, account)
    return with_own_data(complete(graph, options, account, targets, encoding), graph, data, options)


class PartReader:
    """Labels and splits are read for all nodes at once; edges and features for one part at a time."""

    def __init__(self, config: DglConfig) -> None:
        self._config, self._files, self._account = config, _Files(config), _account(config)
        arrays = Arrays(config.path, self._files.names, self._files.whole)
        nodes = NodeData(arrays, arrays.id_names(), _NO_FLAGS, self._account)
        first, self._features = self._files.node_data(0), nodes.feature_names
        self._sources = [FeatureSource(name=name, width=first[name][0].size) for name in self._features]
        self._width = sum(source.width for source in self._sources)
        if self._features:
            line = f"Features: {self._width:,} per node, from {names.listed(self._features)}."
            self._account.lines.append(line)
        else:
            nodes.features(0)  # It says that there are none.
        count = config.boundaries[-1]
        own_ids = [arrays.numbers(name).ravel() for name in arrays.id_names()]
        named_by = own_ids[0] if own_ids and len(own_ids[0]) == count else np.arange(count)
        self._targets, self._members = nodes.targets(Checker(str(config.path), named_by))

    def __iter__(self) -> Iterator[Part]:
        for number, (degrees, indices, ids) in enumerate(self._files.structures()):
            start, stop = self._config.boundaries[number : number + 2]
            rows = [self._files.node_data(number)[name] for name in self._features]
            rows = rows or [np.empty((stop - start, 0), np.float32)]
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
        return with_plain_masks({name: self._narrow[name]})[name]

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
        files, part = self._config.parts[number], load_part(self._config, number)
        start, stop = self._config.boundaries[number : number + 2]

        # The ids from before partitioning, where the partition kept them; else its own.
        if name := names.find(names.NODE_IDS, self.names):
            ids = self.node_data(number)[name].ravel()
        elif files.original_ids:
            ids = next(iter(load_tensors(files.original_ids).values()), np.empty(0))
        else:
            ids = part.of_own_nodes("orig_id" if "orig_id" in part.graph.ndata else GLOBAL_ID)
        if ids.shape != (stop - start,):
            raise damaged(files.graph.parent, "it does not hold one original id per node")
        degrees = np.bincount(part.destinations - start, minlength=stop - start)
        return degrees, part.sources[np.argsort(part.destinations, kind="stable")], ids
