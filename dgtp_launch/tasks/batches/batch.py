"""A batch, and its parts' names in a message."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.tasks.batches.blocks import Layer
from dgtp_launch.tasks.batches.rows import rows_by_type
from dgtp_launch.tasks.transport.channel import ROWS

_TARGET = "target/"


def layer_parts(named: Mapping[str, Any], depth: int) -> list[Any]:
    """Of one layer, from `Batch.layer_arrays` or the tensors made of them."""
    return [named.get(f"{name}/{depth}") for name in Layer._fields]


class Summands(NamedTuple):
    """Rows of one node type that their stores add up: sum i has the next `sizes[i]` of `nodes`."""

    nodes: np.ndarray
    sizes: np.ndarray

    def totals(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Reduces a value for each of `nodes` to one for each sum."""
        return operation.reduceat(values, self._starts()[:-1])

    def chosen(self, mask: np.ndarray) -> "Summands":
        return Summands(self.nodes[mask.repeat(self.sizes)], self.sizes[mask])

    def _starts(self) -> np.ndarray:
        return np.append(0, self.sizes.cumsum(dtype=np.int64))

    def by_part(self, boundaries: np.ndarray) -> Iterator[tuple[int, slice, "Summands"]]:
        """Yields each part that has some, with their places among these. They lie in the parts' order."""
        starts = self._starts()
        owners = boundaries.searchsorted(self.nodes[starts[:-1]], "right") - 1
        cuts = owners.searchsorted(np.arange(len(boundaries))).tolist()
        for part, (first, stop) in enumerate(itertools.pairwise(cuts)):
            if first < stop:
                own = Summands(self.nodes[starts[first] : starts[stop]], self.sizes[first:stop])
                yield part, slice(first, stop), own


NO_SUMS = Summands(np.empty(0, np.int32), np.empty(0, np.int32))


@dataclass(frozen=True)
class Batch:
    nodes: np.ndarray
    """Every node that it touches. Each layer's targets are the first of them."""
    layers: list[Layer]
    """Input layer first."""
    targets: Arrays
    """The objective's in training, and the subjects in an evaluation."""
    examples: int
    rows: Sequence[np.ndarray] = ()
    """For each node type, the features of its `nodes` once they are gathered, and then any sums."""
    hidden_degrees: np.ndarray | None = None
    """For each of `nodes`, how many of its stored edges this step hides. Only if the model takes degrees."""
    copies: np.ndarray | None = None
    """Under time, the layers' sources are nodes at a time. This has each one's place among `nodes`."""

    sums: Sequence[Summands] = ()
    """For each node type, if any rows are summed."""

    def sums_of(self, node_type: int) -> Summands:
        return self.sums[node_type] if self.sums else NO_SUMS

    def without_rows(self, row_counts: Sequence[int], all_nodes: bool) -> Arrays:
        """Most models need to know only those nodes that have hidden rows."""
        arrays = {
            "examples": np.array(self.examples),
            "row_counts": np.array(row_counts),
            "nodes": self.nodes if all_nodes else self.nodes[: len(self.layers[0].indptr) - 1],
        }
        if self.copies is not None:
            arrays |= {"nodes": self.nodes, "copies": self.copies}
        if self.hidden_degrees is not None:
            arrays["hidden_degrees"] = self.hidden_degrees
        for node_type, each in enumerate(self.sums):
            arrays |= {f"summands{node_type}": each.nodes, f"sizes{node_type}": each.sizes}
        return arrays | self.layer_arrays() | {_TARGET + name: array for name, array in self.targets.items()}

    def layer_arrays(self) -> Arrays:
        return {
            f"{name}/{depth}": array
            for depth, layer in enumerate(self.layers)
            for name, array in layer._asdict().items()
            if array is not None
        }

    @classmethod
    def received(cls, arrays: Arrays, layers: int, feature_widths: Sequence[int]) -> "Batch":
        types = range(len(feature_widths))
        return cls(
            arrays["nodes"],
            [Layer(*layer_parts(arrays, depth)) for depth in range(layers)],
            {name.removeprefix(_TARGET): array for name, array in arrays.items() if name.startswith(_TARGET)},
            int(arrays["examples"]),
            rows_by_type(arrays[ROWS], arrays["row_counts"].tolist(), feature_widths),
            arrays.get("hidden_degrees"),
            arrays.get("copies"),
            [Summands(arrays[f"summands{t}"], arrays[f"sizes{t}"]) for t in types]
            if "sizes0" in arrays
            else (),
        )
