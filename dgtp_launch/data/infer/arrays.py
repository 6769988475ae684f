"""Among the named arrays of an .npz file or the like, some are the edges, and the others are of the nodes."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import sparse

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.dataset import EdgeSet
from dgtp_launch.data.infer.bundle import check_flags, with_id_field
from dgtp_launch.data.infer.choices import declared_column, ignored
from dgtp_launch.data.infer.node_roles import assign_roles
from dgtp_launch.data.infer.subjects import completed
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.ingest.edges import takes_given_links
from dgtp_launch.data.ingest.inputs import EdgeInput, Inputs, NodeInput
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.schema import (
    END_KEYS,
    FEATURE_ROLES,
    LABEL_ROLES,
    ROW_NUMBERS,
    EdgeTable,
    NodeTable,
    Schema,
)
from dgtp_launch.data.sources.npz import map_npy
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

# Beyond this, the edges of a file without features hold ids, and not row numbers.
_MOST_ISOLATED, _NODES_PER_END = 1_000_000, 8
_MATRIX_WEIGHTS = "edge_weight"


def infer_arrays(arrays: Arrays, declared: Schema, options: DataOptions, account: Account) -> Inputs:
    check_flags([("", arrays.names)], options)
    table = with_id_field(
        (declared.node_data or [NodeTable()])[0].model_copy(update={"ntype": ""}), arrays, options
    )
    edges = _EdgeArrays(arrays, (declared.edge_data or [EdgeTable()])[0], table, options)
    nodes = NodeInput(table, arrays, np.empty(0))
    target = assign_roles([nodes], [""], {}, options, account, taken=edges.names)
    nodes.ids = _node_ids(arrays, nodes.table, edges)
    found = edges.as_input(Checker(arrays.origin, nodes.ids), account)
    return completed(Inputs(declared, [nodes], [found], target), {}, options, account)


def _node_ids(arrays: Arrays, table: NodeTable, edges: "_EdgeArrays") -> np.ndarray:
    """As many as an array has rows that has one for each node, or else as the edges name."""
    own = [] if table.node_id_field == ROW_NUMBERS else [table.node_id_field]
    labels = names.find_all((*names.LABELS, *names.LIKELY_LABELS), edges.allowed)
    shapes = [arrays.stored(name).shape for name in table.with_role(*FEATURE_ROLES)[:1]]
    shapes += [map_npy(Path(file)).shape for file in table.feature_files[:1]]
    for shape in shapes or (
        arrays.stored(name).shape for name in (*own, *table.with_role(*LABEL_ROLES), *labels)
    ):
        if shape:
            require_memory(32 * shape[0], f"Reading {arrays.origin}")
            return arrays.ids(own[0], shape[0]) if own else np.arange(shape[0])
    if (ends := edges.ends()).dtype.kind == "U":
        return np.unique(ends)
    if (stated := names.find(["num_nodes"], edges.allowed)) and arrays.kind(stated) == "number":
        ends = np.append(ends, arrays.numbers(stated) - 1)
    largest = ends[np.isfinite(ends)].max(initial=0) if ends.dtype.kind in "iuf" else 0
    if largest > _MOST_ISOLATED + _NODES_PER_END * len(ends):
        raise arrays.error(
            f"the edges name node {largest}, far more than they have. Number the nodes from 0, or give "
            "the edges as a table to --edges, which takes any ids."
        )
    return np.arange(int(largest) + 1)


class _EdgeArrays:
    """They hold all edges in one array or matrix, an array for each split, or both."""

    def __init__(self, arrays: Arrays, declared: EdgeTable, nodes: NodeTable, options: DataOptions) -> None:
        self._arrays, self._declared, self._options = arrays, declared, options
        present = self.allowed = [
            name for name in arrays.names if name not in ignored(arrays.names, "", options)
        ]
        for_links = options.task == "link"
        self._whole = self._chosen() or names.find_all((*names.EDGES, *names.ADJACENCY), present)[:1]
        if not self._whole and all(
            ends := [names.find(each, present) for each in (names.SOURCES, names.DESTINATIONS)]
        ):
            self._whole = list(map(str, ends))
        self._links = names.by_split(names.LINK_FORMS, present) if for_links or not self._whole else {}
        self._negatives = (
            names.by_split(names.NEGATIVE_FORMS, present)
            if self._links and takes_given_links(options)
            else {}
        )
        self._whole = self._whole or ([] if self._links else [self._only_matrix()])
        trained = [source.name for source in options.for_prediction.sources] if options.for_prediction else []
        flagged = [*options.features, *(options.label or "").split(","), *trained, *nodes.columns]
        of_nodes = {name for pattern in flagged for name in names.matching(pattern, present)}
        marks = names.find_all(("edge_split", "edge_label") * for_links + names.EDGE_DATA, present)
        listed = [name for name in arrays.names if name in (*declared.columns, declared.time_field)]
        self._marks = list(dict.fromkeys([*(name for name in marks if name not in of_nodes), *listed]))
        self.names = [*self._whole, *self._links.values(), *self._negatives.values(), *self._marks]

    def _chosen(self) -> list[str]:
        wishes = {"--source": self._options.source, "--destination": self._options.destination}
        flagged = [
            self._arrays.chosen([wish], flag, self.allowed)[0] for flag, wish in wishes.items() if wish
        ]
        declared = [
            declared_column(self._declared, key, self._arrays)
            for key in END_KEYS
            if self._declared.declares(key)
        ]
        return list(dict.fromkeys(flagged or declared))

    def _only_matrix(self) -> str:
        """The one square sparse matrix, or the one that has the entries of all the others."""
        stored = {name: self._arrays.stored(name) for name in self.allowed}
        square = {
            n: each != 0 for n, each in stored.items() if sparse.issparse(each) and len(set(each.shape)) == 1
        }
        for name, own in square.items():
            if all(own.shape == other.shape and not (other > own).nnz for other in square.values()):
                return name
        raise InputError(
            f"{self._arrays.origin} has no array named edges or edge_index, and no sparse matrix adj. "
            f"It has: {names.listed(self._arrays.names, 12)}. Name the one with the edges with --source."
        )

    def ends(self) -> np.ndarray:
        """Every node that an edge names, or for a matrix its last."""
        found = []
        for name in (*self._whole, *self._links.values()):
            values = self._arrays.stored(name)
            is_square = (
                values.ndim == 2 and len(set(values.shape)) == 1 and names.plain(name) in names.ADJACENCY
            )
            if is_matrix := sparse.issparse(values) or is_square:
                require_memory(16 * max(values.shape), f"Reading {self._arrays.origin}")
            found.append(np.arange(max(values.shape)) if is_matrix else values.ravel())
        return np.concatenate(found)

    def as_input(self, checker: Checker, account: Account) -> EdgeInput:
        array, origin = self._arrays.numbers, names.listed([*self._whole, *self._links.values()])
        pairs, weights = self._all_edges(checker) if self._whole else (np.empty((0, 2), np.int32), None)
        links = {split: checker.pairs(array(name)) for split, name in self._links.items()}
        given = EdgeSet("", "", "", np.concatenate([pairs, *links.values()]) if links else pairs)
        if takes_given_links(self._options):
            given.links.update(links)
        for split, name in self._negatives.items():
            values = array(name)
            if values.ndim == 2 and len(values) == len(links.get(split, ())) and 2 not in values.shape:
                given.rivals[split] = checker.node_numbers(values, name)
            else:
                given.negatives[split] = checker.pairs(values, name)
        marks = {}
        for name in () if links else self._marks:
            with suppress(InputError):
                shape = array(name).shape
                if (shape if names.plain(name) in ("edge_split", "edge_label") else shape[:1]) == (
                    len(pairs),
                ):
                    marks[name] = array(name)
        account.unused += [name for name in self._marks if name not in marks]
        if weights is not None and not links and not names.find(names.WEIGHTS, self._marks):
            marks[_MATRIX_WEIGHTS] = weights
        ends = dict(zip(END_KEYS, self._whole, strict=False))
        table = self._declared.model_copy(update=ends | {"etype": ("", "", "")})
        return EdgeInput(table, Arrays.of(self._arrays.origin, marks), origin, given)

    def _all_edges(self, checker: Checker) -> tuple[np.ndarray, np.ndarray | None]:
        """Also a matrix's values, unless they are all 1."""
        name = self._whole[0]
        if len(self._whole) == 2:
            ends = [self._arrays.numbers(name).ravel() for name in self._whole]
            if len(ends[0]) != len(ends[1]):
                raise InputError(
                    f"{checker.origin}: {' and '.join(self._whole)} differ in length. Match them."
                )
            return checker.pairs(np.stack(ends, axis=1)), None
        if sparse.issparse(matrix := self._arrays.stored(name)):
            weights = matrix.data[matrix.data != 0]
        elif (
            names.plain(name) in names.EDGES
            or matrix.shape != (checker.nodes,) * 2
            or matrix.dtype.kind not in "biuf"
        ):
            return checker.pairs(matrix), None
        else:
            weights = matrix[matrix != 0]
        if max(matrix.shape) != checker.nodes:
            raise InputError(
                f"{checker.origin}: {name} has the shape {list(matrix.shape)}, but there are "
                f"{checker.nodes:,} nodes. Save a row and a column per node."
            )
        return checker.pairs(np.stack(matrix.nonzero(), axis=1)), weights if (weights != 1).any() else None
