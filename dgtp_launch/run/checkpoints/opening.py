"""The checkpoint from which a run starts or goes on."""

import shutil
from dataclasses import replace
from pathlib import Path

from dgtp_launch.learning.optimisers import OPTIMISERS
from dgtp_launch.run.checkpoints.files import (
    KEPT_CHECKPOINTS,
    Checkpoint,
    load_checkpoint,
    other_model,
    remove_stray_shards,
    shard_folder,
)
from dgtp_launch.run.checkpoints.history import History, batches_digest, batches_of_format_1
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.leg import FormerOrder
from dgtp_launch.spec.state import learned_matrices


def require_room_for_checkpoints(setup: Setup, out: Path) -> None:
    """Refuses a new run whose learned rows would fill the disk of its folder, which need not exist yet."""
    matrices = len(learned_matrices(OPTIMISERS[setup.job.optimizer].state_names))
    # embeddings.npz, and the file in which it is put in order, are two matrices more.
    needed = 4 * setup.embeddings.count * setup.model.embedding_width * (KEPT_CHECKPOINTS * matrices + 2)
    place = next(each for each in (out.absolute(), *out.absolute().parents) if each.exists())
    if needed > (free := shutil.disk_usage(place).free):
        raise InputError(
            f"The checkpoints of {setup.embeddings.count:,} learned embeddings need at least "
            f"{format_size(needed)}, and the disk of {place} has {format_size(free)} free. "
            "Choose another disk with --out, or lower --embedding-width."
        )


def opening_checkpoint(setup: Setup, folder: Path) -> Checkpoint:
    """Its learned rows are laid out for the run's present partition."""
    found = _saved_or_new(setup, folder)
    saved_rows = found.rows or found.former_rows
    if found.state and bool(saved_rows) != bool(setup.model.embedding_width):
        raise other_model()
    remove_stray_shards(folder, [])
    return replace(found, rows=setup.embeddings.adopt(saved_rows, shard_folder(folder)), former_rows=None)


def _saved_or_new(setup: Setup, folder: Path) -> Checkpoint:
    job, schedule, partition = setup.job, setup.schedule, setup.partition
    batches = batches_digest(partition.digest, schedule.global_batch, schedule.seed)
    saved = load_checkpoint(folder, setup.traits.tensors, setup.progress)
    if saved is None:
        sizes = {"feature_width": partition.feature_width, "classes": partition.classes}
        return Checkpoint(History(batches=batches, tensors=setup.traits.tensors, **sizes))
    history = saved.history
    if (
        history.batches == batches_of_format_1(partition.digest, job)
        and history.step < schedule.iterations_per_epoch
    ):
        former = FormerOrder(
            epoch=history.epochs_done, workers=setup.wanted_workers, train_nodes=job.train_nodes
        )
        history.former_order = former if history.step else None
    elif history.batches != batches:
        if history.step:
            setup.progress.note(
                "The batches have changed, so the open epoch starts again. The model is kept."
            )
        history.step, history.open_loss_sum, history.open_examples, history.former_order = 0, 0.0, 0, None
    history.batches = batches
    setup.progress.note(f"Resuming after {history.updates} iterations, in epoch {history.epochs_done + 1}.")
    return saved
