"""Measure the volumes in configs/paper-*.yaml by sampling generated graphs of the paper's data sets' shapes.

python -m scripts.benchmarks.paper_volumes
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.files.stored import default_data_dir

BATCHES = 40
HIDDEN = 256
MIB = 1 << 20
# DGL sends an edge as two 64-bit ids.
EDGE_BYTES = 16


@dataclass(frozen=True)
class Setting:
    dataset: str
    scale: float
    parts: int
    fanout: tuple[int, ...]
    """Input layer first."""
    batch_per_sampler: int


SETTINGS = {
    "paper-testbed": Setting("products", 0.1, 4, (5, 10, 15), 1000),
    "paper-products-8": Setting("products", 0.1, 8, (5, 10, 15), 1000),
    "paper-papers100m-16": Setting("papers100M", 0.002, 16, (12, 12, 12), 500),
}


class SampledGraph:
    """A small generated graph, partitioned. Batches shrink with it, and volumes are scaled back."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        name = f"synthetic:{setting.dataset}@{setting.scale}"
        self._partition, folder = prepare_partition(
            DataOptions(dataset=name), setting.parts, default_data_dir()
        )
        parts = [folder / f"part{part}" for part in range(setting.parts)]
        degrees = np.concatenate([np.diff(np.load(part / "indptr.npy")) for part in parts])
        self._indptr = np.concatenate([[0], np.cumsum(degrees)])
        self._indices = np.concatenate([np.load(part / "indices.npy") for part in parts])
        self._train_ids = np.load(folder / "train_ids.npy")

    def model_bytes(self) -> int:
        """GraphSAGE in 32-bit floats: two matrices and a bias per layer."""
        hidden = [HIDDEN] * (len(self._setting.fanout) - 1)
        widths = [self._partition.feature_width, *hidden, self._partition.classes]
        return 4 * sum((2 * before + 1) * after for before, after in pairwise(widths))

    def store_bytes(self, batch_per_sampler: int) -> np.ndarray:
        """[batch, store], with training nodes drawn from the whole graph as in the paper."""
        rng = np.random.default_rng(0)
        size = max(1, round(batch_per_sampler * self._setting.scale))
        batches = [
            self._sample(rng.choice(self._train_ids, size, replace=False), rng) for _ in range(BATCHES)
        ]
        return np.array(batches) * batch_per_sampler / size

    def _sample(self, nodes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        sent = np.zeros(self._setting.parts)
        for fanout in reversed(self._setting.fanout):
            lists = [self._indices[self._indptr[node] : self._indptr[node + 1]] for node in nodes]
            picked = [ids if len(ids) <= fanout else rng.choice(ids, fanout, replace=False) for ids in lists]
            np.add.at(sent, self._owners(nodes), [EDGE_BYTES * len(ids) for ids in picked])
            nodes = np.unique(np.concatenate([nodes, *picked]))
        row_bytes = self._partition.feature_width * np.dtype(self._partition.feature_dtype).itemsize
        np.add.at(sent, self._owners(nodes), row_bytes)
        return sent

    def _owners(self, nodes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._partition.boundaries, nodes, side="right") - 1


def main() -> None:
    print("| Scenario | Generated graph | Batch per sampler | Sampled as | `sampled` | `model` |")
    print("|---|---|---|---|---|---|")
    for name, setting in SETTINGS.items():
        graph = SampledGraph(setting)
        batch = setting.batch_per_sampler
        sampled = graph.store_bytes(batch).sum(axis=1).mean()
        print(
            f"| {name} | {setting.dataset}@{setting.scale} | {batch} | {round(batch * setting.scale)} "
            f"| {sampled / MIB:.0f} MiB | {graph.model_bytes() / 1024:.0f} KiB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
