"""What `api.load` returns. Importing this loads no torch, and making one does."""

import warnings
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.predictions import columns_of
from dgtp_launch.serving.opening import export
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.progress import Progress

if TYPE_CHECKING:
    from pandas import DataFrame


class LoadedModel:
    """A trained model with its run's graph, which answers in your own ids and labels, from any thread.

    `nodes` and `edges` are frames, or dicts of them by type, that lie over the graph for that call alone.
    Under time, `time` is one time or one for each question; without it, the question is about now.
    """

    def __init__(self, run: Path, data_dir: Path | None, progress: Progress) -> None:
        self._run = RunFolder.existing(run)
        from dgtp_launch.serving.answers import Answers
        from dgtp_launch.serving.engine import Engine

        self._engine = Engine(self._run, data_dir, progress)
        self._answers = Answers(self._engine)
        if self._engine.warning:
            warnings.warn(self._engine.warning, stacklevel=3)

    def predict(
        self, ids: Any = None, *, nodes: Any = None, edges: Any = None, time: Any = None
    ) -> "DataFrame":
        """A row for each id, or without ids for each row of `nodes`. A model of edges answers for `edges`."""
        return self._frame(self._answers.predictions(ids, nodes, edges, time))

    def embed(
        self,
        ids: Any = None,
        *,
        node_type: str | None = None,
        nodes: Any = None,
        edges: Any = None,
        time: Any = None,
    ) -> "DataFrame":
        return self._frame(self._answers.embeddings(ids, node_type, nodes, edges, time))

    def score(
        self, pairs: Any, *, relation: Any = None, nodes: Any = None, edges: Any = None, time: Any = None
    ) -> "DataFrame":
        """The logit of a link for each pair: a frame of edges, or a list of (source, destination)."""
        return self._frame(self._answers.scores(pairs, relation, nodes, edges, time), {})

    def top(
        self, ids: Any = None, k: int = 10, *, relation: Any = None, nodes: Any = None, edges: Any = None
    ) -> "DataFrame":
        """Each node's `k` best links that do not exist yet. The first call embeds every candidate."""
        return self._frame(self._answers.best(ids, k, relation, nodes, edges), {})

    def export(self, out: str | PathLike[str]) -> Path:
        """Write one folder that `load` opens on any machine, without the run or its data."""
        path = Path(out).absolute()
        export(self._run, self._engine.setup.data, self._engine.graph.derived, path)
        return path

    def __repr__(self) -> str:
        setup = self._engine.setup
        return f"<LoadedModel of {self._run}: {setup.job.task}, {setup.partition.nodes:,} nodes>"

    def _frame(self, arrays: Arrays, names: dict[str, list[str]] | None = None) -> "DataFrame":
        import pandas

        return pandas.DataFrame(
            columns_of(arrays, self._engine.objective.column_names() if names is None else names)
        )
