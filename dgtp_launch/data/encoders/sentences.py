"""A text becomes the vector that a sentence-transformers model gives it."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from dgtp_launch.data import scratch
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.data.encoders.base import Encoder, FitRows
from dgtp_launch.data.encoders.text import MISSING_TEXTS, count_gaps, texts_of
from dgtp_launch.data.encoders.vector_cache import VectorCache
from dgtp_launch.spec.data.dataset import FeatureSource
from dgtp_launch.spec.errors import InputError

_PROBE = "A graph has nodes and edges."
_PROBE_VALUES, _PROBE_TOLERANCE = 8, 2e-3
_TEXTS_AT_ONCE = 512


@contextmanager
def _without_library_bars() -> Iterator[None]:
    """They would be drawn over the launcher's own."""
    logging = sys.modules["transformers"].utils.logging
    were_shown = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        if were_shown:
            logging.enable_progress_bar()


@lru_cache(maxsize=2)
def _loaded(model: str) -> tuple[Any, np.ndarray]:
    """The model, and its vector of a fixed sentence, which tells it from another of the same name."""
    if find_spec("sentence_transformers") is None:
        raise InputError(
            f"The sentence model {model} needs sentence-transformers, which is not installed. Install it "
            "with pip install 'dgtp-launch[text]', or train with --text hash, which needs nothing."
        )
    if Path(model).is_absolute() and not Path(model).is_dir():
        raise InputError(f"The sentence model {model} is no folder. Check the path, or put the model there.")
    scratch.tell(f"loading {model}")
    library = import_module("sentence_transformers")
    try:
        with _without_library_bars():
            loaded = library.SentenceTransformer(model, trust_remote_code=False)
        return loaded, _vectors(loaded, [_PROBE])[0]
    except MemoryError:
        raise
    except Exception as error:  # The hub, its HTTP client and each file format have errors of their own.
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"Cannot load the sentence model {model}: {cause.rstrip('.')}. Check its name and the network, "
            "or give --text a folder that holds the model. Without a model, --text takes auto, hash or off."
        ) from None


def _vectors(model: Any, texts: Sequence[str]) -> np.ndarray:
    return np.asarray(model.encode(list(texts), normalize_embeddings=True, show_progress_bar=False))


class Sentences(Encoder):
    remark = MISSING_TEXTS

    def __init__(
        self, name: str, source: FeatureSource | None = None, model: str = "", cache: Path | None = None
    ) -> None:
        super().__init__(name, source)
        self._model, self._cache, self._rows, self._done = source.model if source else model, cache, 0, 0

    def survey(self, batch: Columns, rows: FitRows) -> tuple[int, int]:
        texts, codes = texts_of(batch, self.name)
        return count_gaps(texts, codes), len(codes)

    def add(self, survey: tuple[int, int], columns: Columns) -> None:
        self.lacking, self._rows = self.lacking + survey[0], self._rows + survey[1]

    def fit(self, columns: Columns) -> FeatureSource:
        probe = _loaded(self._model)[1]
        mark = probe[:_PROBE_VALUES].astype(np.float64).round(4).tolist()
        return FeatureSource(
            name=self.name, kind="sentences", width=len(probe), model=self._model, probe=mark
        )

    def _checked_model(self) -> Any:
        model, probe = _loaded(self._model)
        if len(probe) != self.source.width or not np.allclose(
            probe[:_PROBE_VALUES], self.source.probe, atol=_PROBE_TOLERANCE
        ):
            raise InputError(
                f"The sentence model {self._model} gives other vectors than it did in training. "
                "Put back the one that the run was trained with, or train again."
            )
        return model

    def apply(self, batch: Columns) -> np.ndarray:
        texts, codes = texts_of(batch, self.name)
        present = sorted(filter(None, set(texts)), key=lambda text: (len(text), text))  # to pad little
        with VectorCache(self._cache, self.source) as cache:
            found = cache.known(present)
            new = [text for text in present if text not in found]
            for start in range(0, len(new), _TEXTS_AT_ONCE):
                done = self._done + len(codes) * (len(present) - len(new) + start) // len(present)
                some, model = new[start : start + _TEXTS_AT_ONCE], self._checked_model()
                scratch.tell(f"{self.name}, {done:,} of {max(self._rows, len(codes)):,} texts")
                made = dict(zip(some, _vectors(model, some).astype(np.float16), strict=True))
                cache.add(made)
                found |= made
            self._done += len(codes)
        none = np.zeros(self.source.width, np.float16)
        return np.array([found.get(text, none) for text in texts]).reshape(-1, len(none))[codes]
