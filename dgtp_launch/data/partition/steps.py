"""The finished steps of a large preparation are kept, so that an interrupted one goes on from the last.

The steps are the graph as it was read, its cut, and each group of arrays that is written. They lie in the
draft's folder, whose name covers the files' content and the options. A step's record is written last.
"""

import mmap
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dgtp_launch.data import cache, scratch
from dgtp_launch.data.dataset import Features
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.text_ids import TextIds
from dgtp_launch.spec.data.dataset import SPLITS, Reading
from dgtp_launch.spec.data.partition import ArrayFile
from dgtp_launch.spec.data.preparation import CutBy
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import Stored, load, save

# A smaller graph is prepared again in less time than its steps take to keep.
KEPT_FROM_BYTES = 64 << 20
_ARRAYS = ("indptr", "indices", "relations", "edge_data", "times", "node_times", "labels")
_BY_SPLIT = ("splits", "links", "negatives", "rivals")
Files = dict[str, ArrayFile]


class _Step(Stored):
    release: str = ""
    arrays: dict[str, tuple[str, list[int]]] = {}
    """The type and shape of each."""


class _GraphStep(_Step):
    types: GraphTypes
    reading: Reading
    classes: int
    symmetric: bool


class _CutStep(_Step):
    cut_by: CutBy


class _FilesStep(_Step):
    files: Files


Step = TypeVar("Step", bound=_Step)


class Steps:
    """Nothing is kept until a graph is large enough."""

    def __init__(self, draft: Path) -> None:
        self._draft, self._folder = draft, draft / cache.STEPS

    def graph(self) -> Graph | None:
        if not (found := self._load(_GraphStep, "graph")):
            return None
        step, arrays = found
        fields: dict[str, Any] = {name: arrays.get(name) for name in _ARRAYS}
        for kind in _BY_SPLIT:
            fields[kind] = {each: arrays[f"{kind}-{each}"] for each in SPLITS if f"{kind}-{each}" in arrays}
        listed = (name for name in arrays if name.startswith("examples-"))
        fields["examples"] = {name.removeprefix("examples-"): arrays[name] for name in listed}
        ids = TextIds(arrays["ids"], arrays["id_offsets"]) if "id_offsets" in arrays else arrays["ids"]
        return Graph(
            types=step.types,
            features=[Features.of(arrays[f"features{n}"]) for n in range(len(step.types.node_types))],
            classes=step.classes,
            original_ids=ids,
            symmetric=step.symmetric,
            reading=step.reading,
            **fields,
        )

    def keep_graph(self, graph: Graph) -> Graph:
        """The same graph. If it was kept, all its arrays are mapped, and no longer take memory."""
        if graph.stored_bytes < KEPT_FROM_BYTES:
            return graph
        cache.replace_with_empty(self._folder)
        ids = graph.original_ids
        arrays = {name: array for name in _ARRAYS if (array := getattr(graph, name)) is not None}
        arrays |= {f"{kind}-{key}": each for kind in _BY_SPLIT for key, each in getattr(graph, kind).items()}
        arrays |= {f"examples-{name}": each for name, each in graph.examples.items()}
        arrays |= (
            {"ids": ids.content, "id_offsets": ids.offsets} if isinstance(ids, TextIds) else {"ids": ids}
        )
        arrays |= {f"features{number}": graph.feature_rows(number) for number in range(len(graph.features))}
        step = _GraphStep(
            types=graph.types, reading=graph.reading, classes=graph.classes, symmetric=graph.symmetric
        )
        self._save(step, "graph", arrays)
        return self.graph() or graph

    def cut(self) -> tuple[np.ndarray, CutBy] | None:
        found = self._load(_CutStep, "cut")
        return found and (found[1]["assignment"], found[0].cut_by)

    def keep_cut(self, assignment: np.ndarray, cut_by: CutBy) -> None:
        for record in self._folder.glob("written-*.json"):
            record.unlink()
        self._save(_CutStep(cut_by=cut_by), "cut", {"assignment": assignment})

    def written(self, name: str, write: Callable[[], Files]) -> Files:
        """What `write` puts in the draft, unless that is there already."""
        with suppress(OSError):
            if (found := self._load(_FilesStep, f"written-{name}")) and all(
                (self._draft / f"{path}.npy").stat().st_size == file.size_bytes
                for path, file in found[0].files.items()
            ):
                return found[0].files
        self._save(_FilesStep(files=(files := write())), f"written-{name}", {})
        return files

    def _save(self, step: _Step, name: str, arrays: dict[str, np.ndarray]) -> None:
        if not self._folder.exists():
            return
        (self._folder / f"{name}.json").unlink(missing_ok=True)
        for key, array in arrays.items():
            (self._folder / key).unlink(missing_ok=True)
            scratch.keep(array, self._folder / key)
            step.arrays[key] = array.dtype.str, list(array.shape)
        step.release = version("dgtp-launch")
        save(step, self._folder / f"{name}.json")

    def _load(self, kind: type[Step], name: str) -> tuple[Step, dict[str, np.ndarray]] | None:
        """None if the step is not finished, is damaged, or was done by another release."""
        with suppress(InputError, OSError, ValueError, TypeError):
            if (step := load(kind, self._folder / f"{name}.json")).release == version("dgtp-launch"):
                return step, {key: _mapped(self._folder / key, *form) for key, form in step.arrays.items()}
        return None


def _mapped(path: Path, dtype: str, shape: list[int]) -> np.ndarray:
    if 0 in shape:
        return np.empty(shape, dtype)
    with path.open("rb") as file:
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
