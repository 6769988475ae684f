"""A graph in one .npz file."""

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
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


def read(path: Path, options: DataOptions) -> Graph:
    archive, account = Archive(path), Account()
    check_ignored(archive.names, str(path), options)
    arrays = Arrays(path, archive.names, archive.array)
    edges = _EdgeArrays(archive, options)
    nodes = NodeData(arrays, [*edges.names, *arrays.id_names()], options, account)
    features = nodes.features(None)
    checker = Checker(str(path), arrays.original_ids(len(features[0])))
    return nodes.graph(checker, features, lambda: edges.read(checker, account))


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
        if not self._whole and not self._links:
            raise InputError(
                f"{archive.path} has no array named edges or edge_index, and no sparse matrix adj. "
                f"It has: {names.listed(archive.names, 12)}. Add or rename one."
            )
        self.names = [*self._whole, *self._links.values(), *self._negatives.values(), *self._marks]

    def read(self, checker: Checker, account: Account) -> Edges:
        array, origin = self._archive.array, names.listed([*self._whole, *self._links.values()])
        lists = [self._all_edges(checker)] if self._whole else []
        if not self._links:
            marks = Arrays(self._archive.path, self._marks, array)
            fitting = [name for name in self._marks if marks.numbers(name).shape == (len(lists[0]),)]
            account.unused += [name for name in self._marks if name not in fitting]
            return marked_edges(lists[0], origin, marks, fitting, self._options, account)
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
        else:
            values = self._archive.array(name)
            square = values.shape == (checker.nodes,) * 2 and values.dtype.kind in "biuf"
            if names.plain(name) in names.EDGES or not square:
                return checker.pairs(values)
            matrix = sparse.coo_matrix(values != 0)
        if max(matrix.shape) != checker.nodes:
            raise InputError(
                f"{checker.origin}: {name} has the shape {list(matrix.shape)}, but there are features for "
                f"{checker.nodes:,} nodes. Save a row and a column per node."
            )
        return checker.pairs(np.stack(matrix.nonzero(), axis=1))
