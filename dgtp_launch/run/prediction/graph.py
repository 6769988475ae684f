"""The graph on which a run's model predicts: the run's own partition if that will do, or else a new one."""

from contextlib import suppress

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.checkpoints import load_history
from dgtp_launch.run.inputs.data import RunData, data_dir_of, data_for
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.progress import Progress


def graph_to_predict(
    job: Job, run: RunFolder, parts: int, is_own: bool, progress: Progress, how: Preparation | None = None
) -> RunData:
    """`is_own` says that the job still names the run's files. They may have grown since."""
    # A run of links was trained without its held-out edges, which are true edges all the same.
    trained = _trained_on(run)
    types = trained.types
    if job.examples and not (types and types.listed == "nodes"):
        raise InputError(
            "--examples is for a model of nodes that was trained with --examples or --time. Leave it out."
        )
    if is_own and OBJECTIVES[job.task].has_head and not (types and types.has_events):
        with suppress(InputError):
            return data_for(job, parts, run, progress)
    is_plain = types is None or types.is_plain
    as_trained = {"for_prediction": trained.encoding, "trained_types": None if is_plain else types}
    as_read = {"trained_schema": trained.table_schema, "as_format_2": trained.read_as_format_2}
    options = job.data.model_copy(
        update=as_trained | as_read | {"edge_data": job.data.edge_data and bool(types and types.edge_width)}
    )
    partition, folder = prepare_partition(options, parts, data_dir_of(job), progress, how or job.preparation)
    if partition.types.has_names and is_plain:
        raise InputError(
            f"The model takes one type of node and edge, and {partition.name} has several. "
            "Give a graph like its own."
        )
    widths = types.feature_widths if types else [trained.feature_width]
    for width, found in zip(widths, partition.types.node_types, strict=True):
        if found.feature_width != width:
            raise InputError(
                f"The model takes {width} features{found.name and f' for {found.name}'}, "
                f"and {partition.name} has {found.feature_width}. Give a graph with the same features."
            )
    return RunData(partition, folder, trained)


def _trained_on(run: RunFolder) -> TrainingData:
    if run.data.exists() or not (history := load_history(run.checkpoints)):
        return load(TrainingData, run.data)
    multilabel = load(Summary, run.summary).metric == "micro-F1"  # as runs of format 1 had it
    return TrainingData(
        content="",
        nodes=0,
        feature_width=history.feature_width,
        classes=history.classes,
        multilabel=multilabel,
    )
