"""A loaded model finds the graph that its run was trained on, and can be exported together with it."""

import shutil
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp

from dgtp_launch.data import cache
from dgtp_launch.data.derived import node_array
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.report.folder import RunFolder, check_unused
from dgtp_launch.run.inputs.data import RunData, cached_data, data_dir_of, data_for
from dgtp_launch.run.inputs.parts import stated_parts
from dgtp_launch.run.prediction.graph import graph_to_predict
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.files.system import link_or_copy
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress

_PREPARING = threading.Lock()
_NOT_EXPORTED = ("checkpoints", "logs", "inputs", "graph", "tensorboard", "trace.json", "metrics.jsonl")


def graph_of(run: RunFolder, job: Job, progress: Progress) -> tuple[RunData, str]:
    """It has the very nodes of training. The text is a warning, if it lacks some edges."""
    trained = load(TrainingData, run.data) if run.data.exists() else None
    if (manifest := run.graph / cache.MANIFEST).exists():
        return RunData(load(Partition, manifest), run.graph, trained), ""
    how = Preparation(memory_bytes=job.memory, in_process=True)
    with _PREPARING:
        if not (own := trained and _cached(trained, job)):
            parts = (stated_parts(job, run) or 1) if not trained or trained.read_as_format_1 else 1
            own = data_for(job, parts, run, progress, how)
        if job.task != "link" or own.partition.types.timeline:
            return own, ""
        # A run of links was trained without its held-out edges, which are true edges all the same.
        with suppress(InputError):
            data_for(job, own.partition.parts, run, progress, how)  # It refuses files that have changed.
            return graph_to_predict(job, run, 1, True, progress, how), ""
    return (
        own,
        f"The files of {run} have changed or gone, so the model does not see the links that were held out.",
    )


def _cached(trained: TrainingData, job: Job) -> RunData | None:
    for found in cached_data(data_dir_of(job)):
        is_alike = trained.types in (None, found.partition.types) and cache.intact_partition(found.folder)
        if is_alike and found.is_what_trained(trained):
            return replace(found, remembered=trained)
    return None


def export(run: RunFolder, data: RunData, arrays: list[str], out: Path) -> None:
    """`out` appears whole or not at all. `arrays` are the derived ones that the model needs."""
    check_unused(out)
    with explaining_disk_errors(out.parent):
        out.parent.mkdir(parents=True, exist_ok=True)
        draft = RunFolder(Path(mkdtemp(prefix=f".{out.name}-", dir=out.parent)))
        try:
            for each in (path for path in run.path.iterdir() if path.name not in _NOT_EXPORTED):
                if each.is_file() or each.name == "model_imports":
                    (shutil.copytree if each.is_dir() else shutil.copy2)(each, draft.path / each.name)
            for name in data.partition.files:
                (draft.graph / name).parent.mkdir(parents=True, exist_ok=True)
                link_or_copy(data.folder / f"{name}.npy", draft.graph / f"{name}.npy")
            for name in arrays:
                shutil.copytree(node_array(data.partition, data.folder, name)[0].parent, draft.graph / name)  # type: ignore[arg-type]
            save(data.description, draft.data)
            save(data.partition.model_copy(update={"dgl_config": None}), draft.graph / cache.MANIFEST)
            draft.path.replace(out)
        finally:
            shutil.rmtree(draft.path, ignore_errors=True)
