"""Filling in a run's summary."""

from dgtp_launch.report.summary import ACCURACIES, Summary
from dgtp_launch.report.trace import write_trace
from dgtp_launch.run.checkpoints import History
from dgtp_launch.run.legs.bottleneck import measured_bottleneck
from dgtp_launch.run.legs.trainer import Trainer
from dgtp_launch.run.legs.usage import bound_seconds, flow_uses, host_uses
from dgtp_launch.run.setup import Setup
from dgtp_launch.run.steering import Steering


def record_speed(summary: Summary, trainer: Trainer, steering: Steering, with_simulation: bool) -> None:
    """Of the last stretch of training. Its trace is written too."""
    if (stretch := trainer.last_stretch) is None:
        return
    runner, recording, leg = trainer.runner, stretch.recording, stretch.recording.leg
    names = [host.name for host in stretch.hosts]
    is_current = stretch.hosts == runner.site.setup.hosts
    prediction = steering.prediction if is_current and steering.arrangement == stretch.arrangement else None
    if with_simulation and is_current and steering.profile and steering.plan:
        prediction = prediction or steering.placer.predict(steering.profile, stretch.arrangement)
        summary.advice = steering.placer.advise(steering.profile, stretch.arrangement, prediction)
    summary.placement = {task: names[host] for task, host in stretch.arrangement.placement.items()}
    summary.resting, summary.compressed_share = leg.resting, leg.compressed_share
    summary.batch_shares = list(stretch.arrangement.batch_shares)
    summary.seconds_per_iteration = recording.seconds_per_iteration()
    summary.predicted_seconds_per_iteration = prediction.seconds_per_iteration if prediction else None
    summary.flows = flow_uses(stretch, prediction)
    summary.hosts = host_uses(stretch, stretch.hosts, summary.flows)
    summary.bound_seconds_per_iteration = bound_seconds(stretch.hosts, summary.hosts)
    summary.bottleneck = measured_bottleneck(stretch, summary.hosts)
    assert runner.folder
    write_trace(runner.folder.trace, recording.spans, leg.placement, names, runner.clock.origin)


def record_reading(summary: Summary, setup: Setup) -> None:
    """Before anything else warns, since an earlier start's warnings are dropped."""
    partition, reading = setup.partition, setup.partition.reading
    sizes = f"Graph: {partition.nodes:,} nodes and {partition.edges:,} directed edges."
    summary.reading = list(reading.lines) if reading and reading.lines else [sizes]
    summary.warnings = [*(reading.warnings if reading else ()), *setup.traits.warnings]


def record_learning(summary: Summary, setup: Setup, history: History) -> None:
    partition, best, metric = setup.partition, history.best_epoch, setup.objective.metric
    summary.dataset, summary.generated = partition.name, partition.generated
    summary.task, summary.metric = setup.job.task, metric.name
    summary.epoch_losses, summary.valid_scores, summary.best_epoch = (
        history.epoch_losses,
        history.valid_scores,
        best,
    )
    summary.valid_score = None if best is None else history.valid_scores[best]
    if metric.name in ACCURACIES:
        summary.valid_accuracies = summary.valid_scores
        summary.valid_accuracy, summary.test_accuracy = summary.valid_score, summary.test_score
    summary.target_accuracy = setup.job.target_accuracy
    reached = history.epoch_reaching(summary.target_accuracy, metric)
    summary.seconds_to_target = None if reached is None else history.epoch_seconds[reached]
