"""A graph in one .npz file."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.array_files import Archive
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.meaning.arrays import Arrays
from dgtp_launch.data.readers.meaning.fields import Account
from dgtp_launch.data.readers.meaning.links import Edges, marked_edges, takes_given_links
from dgtp_launch.data.readers.meaning.nodes import NodeData, check_ignored, not_ignored
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.typed.edge_data import WEIGHTS
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

# Beyond this, the edges of a file without features hold ids, and not row numbers.
_MOST_ISOLATED, _NODES_PER_END = 1_000_000, 8


def read(path: Path, options: DataOptions) -> Graph:
    archive, account = Archive(path), Account()
    check_ignored(archive.names, str(path), options)
    arrays = Arrays(path, archive.names, archive.array)
    edges = _EdgeArrays(archive, options)
    nodes = NodeData(arrays, [*edges.names, *arrays.id_names()], options, account)
    ids = None if nodes.has_features else _ids_without_features(arrays, edges, options)
    features = nodes.features(None if ids is None else len(ids))
    checker = Checker(str(path), arrays.original_ids(len(features[0])) if ids is None else ids)
    return nodes.graph(checker, features, lambda: edges.read(checker, account))


def _ids_without_features(arrays: Arrays, edges: "_EdgeArrays", options: DataOptions) -> np.ndarray:
    """By an array that has a row for each node, or else by the edges."""
    present = not_ignored(arrays.names, options)
    asked = [
        name for pattern in (options.label or "").split(",") for name in names.matching(pattern, present)
    ]
    for name in (*arrays.id_names(), *asked, *names.find_all((*names.LABELS, *names.LIKELY_LABELS), present)):
        if shape := arrays.numbers(name).shape:
            return arrays.original_ids(shape[0])
    ends = edges.ends()
    if ends.dtype.kind == "U":
        return np.unique(ends)
    if stated := names.find(["num_nodes"], present):
        ends = np.append(ends, arrays.numbers(stated) - 1) if arrays.kind(stated) == "number" else ends
    largest = ends[np.isfinite(ends)].max(initial=0) if ends.dtype.kind in "iuf" else 0
    if largest > _MOST_ISOLATED + _NODES_PER_END * len(ends):
        raise arrays.error(
            f"the edges name node {largest}, far more than they have. Number the nodes from 0, or give "
            "the edges as a table to --edges, which takes any ids."
        )
    return np.arange(int(largest) + 1)


def read_npz(path: Path, directed: bool) -> Graph:
    return read(path, DataOptions(directed=directed))


class _EdgeArrays:
    """All edges in one array or matrix, an array for each split, or both."""

    def __init__(self, archive: Archive, options: DataOptions) -> None:
        self._archive, self._options = archive, options
        present = not_ignored(archive.names, options)
        ends = [names.find(wanted, present) for wanted in (names.SOURCES, names.DESTINATIONS)]
        self._whole = names.find_all((*names.EDGES, *names.ADJACENCY), present)[:1]
        if not self._whole and all(ends):
            self._whole = [name for name in ends if name]
        for_links = options.task == "link"
        self._links = names.by_split(names.LINK_FORMS, present) if for_links or not self._whole else {}
        given = self._links and takes_given_links(options)
        self._negatives = names.by_split(names.NEGATIVE_FORMS, present) if given else {}
        self._marks = names.find_all(("edge_split", "edge_label"), present) if for_links else []
        trained = [source.name for source in options.for_prediction.sources] if options.for_prediction else []
        flagged = [*options.features, *(options.label or "").split(","), *trained]
        of_nodes = {name for pattern in flagged for name in names.matching(pattern, present)}
        self._marks += [name for name in names.find_all(names.EDGE_DATA, present) if name not in of_nodes]
        self._values: dict[str, np.ndarray] = {}
        """An adjacency matrix's, as the edges' weights."""
        if not self._whole and not self._links:
            raise InputError(
                f"{archive.path} has no array named edges or edge_index, and no sparse matrix adj. "
                f"It has: {names.listed(archive.names, 12)}. Add or rename one."
            )
        self.names = [*self._whole, *self._links.values(), *self._negatives.values(), *self._marks]

    def ends(self) -> np.ndarray:
        """Every node that an edge names, or for a matrix its last."""
        found = []
        for name in (*self._whole, *self._links.values()):
            values = (
                self._archive.matrix(name) if self._archive.is_sparse(name) else self._archive.array(name)
            )
            is_square = (
                values.ndim == 2 and len(set(values.shape)) == 1 and names.plain(name) in names.ADJACENCY
            )
            is_matrix = self._archive.is_sparse(name) or is_square
            if is_matrix:
                require_memory(16 * max(values.shape), f"Reading {self._archive.path}")
            found.append(np.arange(max(values.shape)) if is_matrix else values.ravel())
        return np.concatenate(found)

    def read(self, checker: Checker, account: Account) -> Edges:
        array, origin = self._archive.array, names.listed([*self._whole, *self._links.values()])
        lists = [self._all_edges(checker)] if self._whole else []
        if not self._links:
            return self._marked(lists[0], origin, account)
        account.unused += self._marks
        links = {split: checker.pairs(array(name)) for split, name in self._links.items()}
        edges = Edges(np.concatenate([*lists, *links.values()]), origin)
        if takes_given_links(self._options):
            edges.links, edges.split_origin = links, f"from {names.listed(self._links.values())}"
        for split, name in self._negatives.items():
            values = array(name)
            if values.ndim == 2 and len(values) == len(links.get(split, ())) and 2 not in values.shape:
                edges.rivals[split] = checker.node_numbers(values, name)
            else:
                edges.negatives[split] = checker.pairs(values, name)
        return edges

    def _marked(self, pairs: np.ndarray, origin: str, account: Account) -> Edges:
        own = {} if names.find(WEIGHTS, self._marks) else self._values
        marks = Arrays(
            self._archive.path, [*self._marks, *own], lambda n: own[n] if n in own else self._archive.array(n)
        )

        def fits(name: str) -> bool:
            if names.plain(name) not in names.EDGE_DATA:
                return marks.numbers(name).shape == (len(pairs),)
            with suppress(InputError):
                return marks.numbers(name).shape[:1] == (len(pairs),)
            return False

        fitting = list(filter(fits, marks.names))
        account.unused += [name for name in self._marks if name not in fitting]
        edges = marked_edges(pairs, origin, marks, fitting, self._options, account)
        account.unused[:] = [name for name in account.unused if name not in own]
        return edges

    def _all_edges(self, checker: Checker) -> np.ndarray:
        name = self._whole[0]
        if len(self._whole) == 2:
            ends = [self._archive.array(name).ravel() for name in self._whole]
            if len(ends[0]) != len(ends[1]):
                raise InputError(
                    f"{checker.origin}: {' and '.join(self._whole)} differ in length. Match them."
                )
            return checker.pairs(np.stack(ends, axis=1))
        if self._archive.is_sparse(name):
            matrix = self._archive.matrix(name)
            weights = matrix.data[matrix.data != 0]
        else:
            values = self._archive.array(name)
            square = values.shape == (checker.nodes,) * 2 and values.dtype.kind in "biuf"
            if names.plain(name) in names.EDGES or not square:
                return checker.pairs(values)
            matrix, weights = sparse.coo_matrix(values != 0), values[values != 0]
        if max(matrix.shape) != checker.nodes:
            raise InputError(
                f"{checker.origin}: {name} has the shape {list(matrix.shape)}, but there are "
                f"{checker.nodes:,} nodes. Save a row and a column per node."
            )
        self._values = {"edge_weight": weights} if (weights != 1).any() else {}
        return checker.pairs(np.stack(matrix.nonzero(), axis=1))
