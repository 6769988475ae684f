"""A run's data: its partition, and whether that is still what the run was trained on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dgtp_launch.data.content import content_digest
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.prepare import cached_partition, prepare_partition, released_partition
from dgtp_launch.data.shares import SplitShares
from dgtp_launch.data.upkeep.records import record_run
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.learning.rounding import fit_scales
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.checkpoints import batches_of_format_1, load_history
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.partition import Partition, features_name
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import default_data_dir, load
from dgtp_launch.spec.job import Job, load_job
from dgtp_launch.spec.planning.profile import Profile
from dgtp_launch.spec.progress import Progress
from dgtp_launch.spec.rows import ColumnScales

DAMAGE = InputError, OSError, ValueError, EOFError
"""What reading a damaged partition raises."""
_SLOW_CHECKSUM_EDGES = 50_000_000
_SCALE_SAMPLE_BYTES = 8 << 20


@dataclass(frozen=True)
class RunData:
    partition: Partition
    folder: Path
    remembered: TrainingData | None = None
    """What an earlier start of the run wrote down."""
    is_of_format_1: bool = False
    """Whether there was an earlier start, but from before runs wrote that down."""

    def array(self, name: str) -> np.ndarray:
        return np.asarray(np.load(self.folder / f"{name}.npy", mmap_mode="r"))

    def some_rows(self, node_type: int, bytes_per_part: int) -> np.ndarray:
        """Returns evenly spaced feature rows of every part."""
        parts = [self.array(features_name(part, node_type)) for part in range(self.partition.parts)]
        return np.concatenate([rows[:: max(1, rows.nbytes // bytes_per_part)] for rows in parts])

    @cached_property
    def column_scales(self) -> list[ColumnScales]:
        types, share = (
            range(len(self.partition.types.node_types)),
            _SCALE_SAMPLE_BYTES // self.partition.parts,
        )
        return [fit_scales(self.some_rows(node_type, share)) for node_type in types]

    @cached_property
    def ids(self) -> NodeIds:
        return NodeIds.stored(self.partition, self.folder)

    @cached_property
    def shares(self) -> SplitShares:
        return SplitShares(self.partition, self.folder)

    @cached_property
    def content(self) -> str:
        return content_digest(self.partition, self.folder)

    @cached_property
    def description(self) -> TrainingData:
        partition, reading = self.partition, self.partition.reading
        if self.remembered:
            return self.remembered
        return TrainingData(
            content=self.content,
            read_as_format_1=reading is None,
            read_as_format_2=reading is None,
            read_as_format_3=reading is None or self.is_of_format_1,
            arrays=[name for name in partition.files if "/" not in name],
            nodes=partition.nodes,
            statistics=OBJECTIVES[partition.task].statistics(self.array),
            **partition.model_dump(
                include={"symmetric", "ogb_name", "feature_width", "classes", "multilabel", "types"}
            ),
            **(
                reading.model_dump(include={"encoding", "class_labels", "target_names", "table_schema"})
                if reading
                else {}
            ),
        )

    def is_what_trained(self, trained: TrainingData) -> bool:
        """A damaged partition is not."""
        with suppress(*DAMAGE):
            return self.partition.nodes == trained.nodes and self.content == trained.content
        return False

    def announce(self, progress: Progress) -> None:
        partition = self.partition
        sizes = f"{partition.nodes:,} nodes, {partition.edges:,} edges, {partition.parts} parts"
        progress.note(f"{partition.name}: {'generated data, ' if partition.generated else ''}{sizes}")
        for line in partition.reading.text if partition.reading else ():
            progress.note(f"  {line}")


def data_dir_of(job: Job) -> Path:
    return job.data_dir or default_data_dir()


def cached_data(*data_dirs: Path) -> Iterator[RunData]:
    """Lists the cached partitions, with edge data or not."""
    for data_dir in dict.fromkeys(data_dirs):
        for manifest in sorted(data_dir.expanduser().glob("partitions/[!.]*/partition.json")):
            with suppress(InputError):
                yield RunData(load(Partition, manifest), manifest.parent)


def parts_of(run: RunFolder) -> int | None:
    """For a run whose config.yaml does not say. Each of its hosts had one."""
    with suppress(InputError):
        return len(load(Summary, run.summary).shaping) or None
    return None


def options_as_trained(job: Job, trained: TrainingData) -> DataOptions:
    """A model that was trained without the edges' data does not get it later, nor another reading."""
    edge_data = job.data.edge_data and trained.types is not None
    formats = {"as_format_2": trained.read_as_format_2, "as_format_3": trained.read_as_format_3}
    return job.data.model_copy(update={"edge_data": edge_data, **formats})


def data_for(
    job: Job, parts: int, run: RunFolder | None, progress: Progress, how: Preparation | None = None
) -> RunData:
    """For an earlier `run`, other data is refused."""
    data = _checked_data(job, parts, run, progress, how or job.preparation)
    if run and data.remembered:  # The run may have been moved since it was recorded.
        record_run(data.folder, run, data.remembered.content)
    return data


def _checked_data(
    job: Job, parts: int, run: RunFolder | None, progress: Progress, how: Preparation
) -> RunData:
    remembered = _remembered(run, data_dir_of(job), progress) if run else None
    options = options_as_trained(job, remembered) if remembered else job.data
    history = load_history(run.checkpoints) if run else None
    if is_of_format_1 := bool(history and not remembered):
        options = options.model_copy(update={"as_format_3": True})
    if remembered and remembered.read_as_format_1:
        found = released_partition(options, parts, data_dir_of(job), progress)
        if found and (data := RunData(*found, remembered)).content == remembered.content:
            return data
    data = RunData(
        *prepare_partition(options, parts, data_dir_of(job), progress, how),
        remembered,
        is_of_format_1,
    )
    if data.partition.edges > _SLOW_CHECKSUM_EDGES:
        with progress.bar("Taking the data's checksum"):
            _ = data.content
    if run and remembered and data.content != remembered.content:
        raise _other_data(run)
    sizes = data.partition.feature_width, data.partition.classes
    if run and history and (history.feature_width, history.classes) != sizes:
        raise _other_data(run)
    return data


def _other_data(run: RunFolder) -> InputError:
    return InputError(
        f"{run} was trained on other data: the edges, features, labels or splits have changed since. "
        "Resume with its own data set, or start a new run. "
        "To use its model on this graph, there is `dgtp-launch predict`."
    )


def _remembered(run: RunFolder, data_dir: Path, progress: Progress) -> TrainingData | None:
    if run.data.exists():
        return load(TrainingData, run.data)
    # Runs of format 1 knew their data only by the digest of one partition, which has to be found again.
    if not (history := load_history(run.checkpoints)):
        return None
    job, profiled = load_job(run.config, {}), None
    with suppress(InputError):
        profiled = load(Profile, run.profile).partition

    def is_its(digest: str) -> bool:
        return digest == profiled or history.batches == batches_of_format_1(digest, job)

    if found := cached_partition(is_its, data_dir):
        return RunData(*found).description
    progress.note(
        f"The partition of {run} is no longer cached, so only the sizes of its data can be checked."
    )
    return None
