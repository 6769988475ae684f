"""A text becomes its hashed words and character n-grams, with no model to download.

Most n-grams occur once or twice, and in a few features they would drown the rest. So only the commonest
count, weighted by TF-IDF. They are dealt out to the features in turn, which keeps the very commonest apart.
"""

from base64 import b64decode, b64encode
from collections.abc import Iterator
from typing import Any

import numpy as np

from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.encoders.base import Encoder, FitRows
from dgtp_launch.data.encoders.ngrams import MOST_CHARACTERS, ngram_hashes
from dgtp_launch.spec.data.dataset import FeatureSource

USUAL_WIDTH = 1024
MISSING_TEXTS = "Missing texts are 0 in every feature"
_NGRAMS_PER_FEATURE = 4
_CHARACTERS_AT_ONCE = 1 << 18
_ENTRY = np.dtype([("hash", "<u4"), ("weight", "<f2")])
"""A `vocabulary` is these in base 64, the commonest first."""


def texts_of(batch: Columns, name: str) -> tuple[list[str], np.ndarray]:
    """The different texts, with the empty one for none, and each row's place among them."""
    text, gaps = batch.words(name), set(batch.missing(name) or ())
    return ["" if word in gaps else word for word in text.words], text.codes


def count_gaps(texts: list[str], codes: np.ndarray) -> int:
    return int(np.array([not text for text in texts], bool)[codes].sum())


def _ngrams(texts: list[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `ngram_hashes`, for a few texts at a time, since that takes 100 bytes for each character."""
    ends = np.cumsum([min(len(text), MOST_CHARACTERS) + 2 for text in texts]) // _CHARACTERS_AT_ONCE
    starts = [0, *(np.flatnonzero(np.diff(ends)) + 1)]
    for start, stop in zip(starts, [*starts[1:], len(texts)], strict=True):
        owners, hashes = ngram_hashes(texts[start:stop])
        yield owners + start, hashes.astype(np.uint32)


def _summed(counts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    hashes, places = np.unique(np.concatenate([each[0] for each in counts]), return_inverse=True)
    return hashes, np.bincount(places, np.concatenate([each[1] for each in counts]), len(hashes))


class Text(Encoder):
    remark = MISSING_TEXTS

    def __init__(self, name: str, source: FeatureSource | None = None, width: int = USUAL_WIDTH) -> None:
        super().__init__(name, source)
        self._width, self._texts = width, 0
        self._counts = np.empty(0, np.uint32), np.empty(0)

    def restore(self, source: FeatureSource) -> None:
        self.source, entries = source, np.frombuffer(b64decode(source.vocabulary), _ENTRY)
        ranks = np.argsort(entries["hash"])
        self._hashes, self._features = entries["hash"][ranks], ranks % source.width
        # With signs, the n-grams that share a feature cancel on average.
        self._weights = entries["weight"][ranks].astype(np.float64) * (1 - 2 * (ranks // source.width % 2))

    def survey(self, batch: Columns, rows: FitRows) -> Any:
        texts, codes = texts_of(batch, self.name)
        sampled, repeats = np.unique(codes[:0] if self.is_fitted else codes[rows.sampled], return_counts=True)
        found = _ngrams([texts[code] for code in sampled])
        counts = [_summed([(hashes, repeats[owners])]) for owners, hashes in found]
        return _summed(counts), int(repeats.sum()), count_gaps(texts, codes)

    def add(self, survey: Any, columns: Columns) -> None:
        self._counts = _summed([self._counts, survey[0]])
        self._texts, self.lacking = self._texts + survey[1], self.lacking + survey[2]

    def fit(self, columns: Columns) -> FeatureSource:
        hashes, counts = self._counts
        if not len(hashes):
            raise columns.error(f"{self.name} has no words in any row. Fill it, or use --ignore {self.name}.")
        most = min(_NGRAMS_PER_FEATURE * self._width, np.count_nonzero(counts > 1) or len(counts))
        kept = np.argsort(-counts, kind="stable")[:most]
        entries = np.empty(len(kept), _ENTRY)
        entries["hash"], entries["weight"] = hashes[kept], 1 + np.log((1 + self._texts) / (1 + counts[kept]))
        vocabulary = b64encode(entries.tobytes()).decode()
        return FeatureSource(
            name=self.name, kind="text", width=min(self._width, len(kept)), vocabulary=vocabulary
        )

    def apply(self, batch: Columns) -> np.ndarray:
        (texts, codes), width = texts_of(batch, self.name), self.source.width
        rows = np.zeros(len(texts) * width, np.float16)
        for owners, hashes in _ngrams(texts):
            entries = np.minimum(self._hashes.searchsorted(hashes), len(self._hashes) - 1)
            is_known = self._hashes[entries] == hashes
            owners, entries = owners[is_known], entries[is_known]
            weights = self._weights[entries]
            weights /= np.sqrt(np.bincount(owners, np.square(weights)))[owners]
            cells, sums = _summed([(owners * width + self._features[entries], weights)])
            rows[cells] = sums
        return rows.reshape(len(texts), width)[codes]
