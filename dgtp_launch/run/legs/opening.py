"""The checkpoint from which a run starts or goes on."""

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.checkpoints import (
    Checkpoint,
    History,
    batches_digest,
    batches_of_format_1,
    load_checkpoint,
)
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.leg import FormerOrder


def opening_checkpoint(setup: Setup, folder: RunFolder) -> Checkpoint:
    job, schedule, partition = setup.job, setup.schedule, setup.partition
    batches = batches_digest(partition.digest, schedule.global_batch, schedule.seed)
    saved = load_checkpoint(folder.checkpoints, setup.traits.tensors, setup.progress)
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
