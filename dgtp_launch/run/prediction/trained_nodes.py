"""`predict` finds out which nodes a user's model was trained on, even if the run did not write that down."""

import shlex
from contextlib import suppress
from itertools import chain
from pathlib import Path

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.data import DAMAGE, RunData, cached_data, data_dir_of, data_for
from dgtp_launch.run.inputs.parts import stated_parts
from dgtp_launch.run.numbering import Keys, Numbering, keys_of, load_keys, renumbered
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job, load_job
from dgtp_launch.spec.model import ModelCode
from dgtp_launch.spec.progress import Progress


def numbering_for(
    job: Job, code: ModelCode, run: RunFolder, data: RunData, scratch: Path, progress: Progress
) -> Numbering:
    """Numbers the nodes of `data` as `run` did. Its file lies in `scratch`."""
    counts = [each.nodes for each in data.partition.types.node_types]
    keys = load_keys(run.node_keys) if run.node_keys.exists() else _recovered(job, code, run, data, progress)
    if len(keys) == len(counts):
        return renumbered(data, keys, scratch)
    trained = _counts_of(data.remembered) or counts
    doubt = (
        f"{run} has no record of its nodes' ids, and its own data are changed or gone. Put them back and run "
        f"`dgtp-launch --resume {shlex.quote(str(run))}`, which records them. Or train again."
    )
    return Numbering(trained, [max(0, each - 1) for each in counts], doubt=doubt, differs=trained != counts)


def _counts_of(trained: TrainingData | None) -> list[int]:
    if trained and trained.types:
        return [each.nodes for each in trained.types.node_types]
    return [trained.nodes] if trained and trained.nodes else []


def _recovered(job: Job, code: ModelCode, run: RunFolder, data: RunData, progress: Progress) -> Keys:
    """Takes the ids from a cached partition of the run's data, or else from those data, if either is left."""
    own, trained = load_job(run.config, {}), data.remembered
    for found in chain([data], cached_data(data_dir_of(job), data_dir_of(own))):
        if trained and found.is_what_trained(trained):
            with suppress(*DAMAGE):
                return keys_of(found)
    if code.names_ids:  # for any other model, this is unlikely to be worth reading a graph
        with suppress(InputError):
            own = own.model_copy(update={"data_dir": job.data_dir})
            found = data_for(own, stated_parts(own, run) or data.partition.parts, run, progress)
            if found.remembered:  # or only its sizes were checked
                return keys_of(found)
    return []
