"""A batch, and its parts' names in a message."""

from dataclasses import dataclass

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.tasks.batches.blocks import Layer
from dgtp_launch.tasks.transport.channel import ROWS

_TARGET = "target/"


@dataclass(frozen=True)
class Batch:
    nodes: np.ndarray
    """Every node that it touches. Each layer's targets are the first of them."""
    layers: list[Layer]
    """Input layer first."""
    targets: Arrays
    """The objective's in training, and the subjects in an evaluation."""
    examples: int
    rows: np.ndarray | None = None
    """The features of `nodes`, once they are gathered."""

    def without_rows(self, all_nodes: bool) -> Arrays:
        """Most models need to know only those nodes that have hidden rows."""
        arrays = {
            "examples": np.array(self.examples),
            "nodes": self.nodes if all_nodes else self.nodes[: len(self.layers[0].indptr) - 1],
        }
        for depth, layer in enumerate(self.layers):
            arrays |= {f"indptr/{depth}": layer.indptr, f"indices/{depth}": layer.indices}
        return arrays | {_TARGET + name: array for name, array in self.targets.items()}

    @classmethod
    def received(cls, arrays: Arrays, layers: int) -> "Batch":
        return cls(
            arrays["nodes"],
            [Layer(arrays[f"indptr/{depth}"], arrays[f"indices/{depth}"]) for depth in range(layers)],
            {name.removeprefix(_TARGET): array for name, array in arrays.items() if name.startswith(_TARGET)},
            int(arrays["examples"]),
            arrays[ROWS],
        )
