"""A sentence model's vectors are kept by text, so that a later job encodes only the texts that are new."""

import hashlib
import json
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from dgtp_launch.data.cache import make_private_folder
from dgtp_launch.spec.data.dataset import FeatureSource

FOLDER = "vectors"
"""In the data folder. It has a file for each model."""
_TROUBLE = (sqlite3.Error, OSError)


class VectorCache:
    """Without a folder, or with a file that is damaged, locked or full, the texts are only encoded again."""

    def __init__(self, data_dir: Path | None, source: FeatureSource) -> None:
        self._database: sqlite3.Connection | None = None
        self._bytes = 2 * source.width
        if data_dir is None:
            return
        model = hashlib.sha256(json.dumps([source.model, source.probe]).encode()).hexdigest()[:16]
        with suppress(*_TROUBLE):
            path = make_private_folder(data_dir / FOLDER) / f"{model}.sqlite"
            path.touch(mode=0o600)
            self._database = sqlite3.connect(path)
            self._database.execute("CREATE TABLE IF NOT EXISTS vectors (text BLOB PRIMARY KEY, vector BLOB)")

    def __enter__(self) -> "VectorCache":
        return self

    def __exit__(self, *error: object) -> None:
        if self._database:
            self._database.close()

    def known(self, texts: Sequence[str]) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        if not self._database:
            return found
        with suppress(*_TROUBLE):
            for text in texts:
                row = self._database.execute(
                    "SELECT vector FROM vectors WHERE text = ?", [_key(text)]
                ).fetchone()
                if row and len(row[0]) == self._bytes:
                    found[text] = np.frombuffer(row[0], "<f2")
        return found

    def add(self, vectors: Mapping[str, np.ndarray]) -> None:
        if self._database:
            rows = [(_key(text), vector.astype("<f2").tobytes()) for text, vector in vectors.items()]
            with suppress(*_TROUBLE), self._database:
                self._database.executemany("INSERT OR REPLACE INTO vectors VALUES (?, ?)", rows)


def _key(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=16).digest()
