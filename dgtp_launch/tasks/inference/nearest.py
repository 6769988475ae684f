"""Finding the candidates with the highest inner products without trying them all, with faiss.

It is an inverted file: k-means groups the candidates into lists, and a query searches the few lists whose
centres score best. Centres keep their length, since long vectors win most rankings. How many lists it takes
depends on the model, so that is measured on a sample of queries whose exact answers are known.
"""

import math
from typing import Any

import numpy as np

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.ranking import WANTED_RECALL
from dgtp_launch.tasks.inference.table import chunks

_LISTS_PER_ROOT = 1.5
_SAMPLES_PER_LIST, _KMEANS_ROUNDS = 40, 8
# A pair costs several times more in a list than in a matrix product.
_MOST_SEARCHED_SHARE = 0.25


def _faiss(threads: int) -> Any:
    """Loaded after the fork, since it brings an OpenMP of its own."""
    try:
        import faiss
    except ImportError as error:
        raise InputError(
            f"faiss does not load ({error}). Run `dgtp-launch install` for this host, or add --exact."
        ) from None
    faiss.omp_set_num_threads(threads)
    return faiss


class InvertedLists:
    """The candidates are some `rows` of `table`. The same candidates always give the same lists."""

    def __init__(self, table: np.ndarray, rows: np.ndarray, threads: int) -> None:
        self._faiss, self._table, self._rows = _faiss(threads), table, rows
        count = max(1, min(round(_LISTS_PER_ROOT * math.sqrt(len(rows))), len(rows) // _SAMPLES_PER_LIST))
        drawn = np.random.default_rng(0).choice(rows, min(len(rows), count * _SAMPLES_PER_LIST), False)
        sample = table[np.sort(drawn)]
        kmeans = self._faiss.Kmeans(table.shape[1], count, niter=_KMEANS_ROUNDS, min_points_per_centroid=1)
        kmeans.train(sample)
        self._centres, self._nearest_centre = kmeans.centroids, kmeans.index
        self._shares = np.bincount(self._lists_of(sample), minlength=count) / len(sample)
        self._probes = count
        self._index: Any = None

    def tune(self, queries: np.ndarray, answers: np.ndarray, are_found: np.ndarray) -> bool:
        """Takes the fewest lists that hold enough of the exact `answers`, and says whether that saves time.

        `answers` has rows of the table for each query. Those count that `are_found`.
        """
        order = np.argsort(-(queries @ self._centres.T), axis=1, kind="stable")
        asker, column = np.nonzero(are_found)
        if not len(asker):
            return False
        turns = order.argsort(axis=1)[asker, self._lists_of(self._table[answers[asker, column]])]
        self._probes = 1 + int(np.quantile(turns, WANTED_RECALL, method="higher"))
        return bool(self._shares[order[:, : self._probes]].sum(1).mean() <= _MOST_SEARCHED_SHARE)

    def shards(self, room_bytes: int) -> list[np.ndarray]:
        """The candidates' rows, in pieces whose index fits that much memory."""
        most = max(1, room_bytes // (2 * (4 * self._table.shape[1] + 8)))  # a list grows by doubling
        return np.array_split(self._rows, math.ceil(len(self._rows) / most))

    def load(self, rows: np.ndarray) -> None:
        """From now on, `search` looks among these."""
        faiss, width = self._faiss, self._table.shape[1]
        self._index = faiss.IndexIVFFlat(
            self._nearest_centre, width, len(self._centres), faiss.METRIC_INNER_PRODUCT
        )
        self._index.nprobe = self._probes
        for chunk in chunks(len(rows), width):
            self._index.add_with_ids(self._table[rows[chunk]], rows[chunk])

    def search(self, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each query's best scores in descending order, and their rows. -1 stands for no more."""
        closeness, lists = self._faiss.knn(queries, self._centres, self._probes, self._index.metric_type)
        order = lists[:, 0].argsort(kind="stable")  # so that a list is still in the CPU's cache for the next
        scores, rows = self._index.search_preassigned(queries[order], count, lists[order], closeness[order])
        back = order.argsort()
        return scores[back], rows[back]

    def _lists_of(self, vectors: np.ndarray) -> np.ndarray:
        return self._nearest_centre.search(vectors, 1)[1][:, 0]
