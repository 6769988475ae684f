"""Filling in a run's summary."""

from dgtp_launch.report.checkpoints import History
from dgtp_launch.report.summary import Summary
from dgtp_launch.run.legs.trainer import Stretch
from dgtp_launch.run.legs.usage import bound_seconds, flow_uses, host_uses
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.plan import Prediction


def record_speed(summary: Summary, setup: Setup, stretch: Stretch, prediction: Prediction | None) -> None:
    leg = stretch.recording.leg
    summary.placement = {task: setup.host_names[host] for task, host in leg.placement.items()}
    summary.resting, summary.compressed_share = leg.resting, leg.compressed_share
    summary.seconds_per_iteration = stretch.recording.seconds_per_iteration()
    summary.predicted_seconds_per_iteration = prediction.seconds_per_iteration if prediction else None
    summary.bottleneck = prediction.bottleneck if prediction else None
    summary.flows = flow_uses(stretch, prediction)
    summary.hosts = host_uses(stretch, setup.hosts, summary.flows)
    summary.bound_seconds_per_iteration = bound_seconds(setup.hosts, summary.hosts)


def record_learning(summary: Summary, setup: Setup, history: History) -> None:
    partition, best = setup.partition, history.best_epoch
    summary.dataset, summary.generated = partition.name, partition.generated
    summary.metric = "micro-F1" if partition.multilabel else "accuracy"
    summary.epoch_losses, summary.valid_accuracies = history.epoch_losses, history.valid_accuracies
    summary.best_epoch = best
    summary.valid_accuracy = None if best is None else history.valid_accuracies[best]
    summary.target_accuracy = setup.job.target_accuracy
    reached = history.epoch_reaching(summary.target_accuracy)
    summary.seconds_to_target = None if reached is None else history.epoch_seconds[reached]
