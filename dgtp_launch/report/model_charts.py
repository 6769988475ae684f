"""The report's charts of the model: how it learned, and where it errs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dgtp_launch.report.drawing import BLUE, GREY, ORANGE, as_svg, averaged
from dgtp_launch.report.metrics import Record
from dgtp_launch.report.outcomes import Outcomes, Residuals
from dgtp_launch.report.summary import Summary


@as_svg
def learning(iterations: Sequence[Record], summary: Summary) -> Figure | None:
    if not iterations:
        return None
    figure = Figure(figsize=(10, 2.3), layout="constrained")
    loss, score = figure.subplots(1, 2, sharex=True)
    length = 1 + max(each["step"] for each in iterations)
    points = [(each["epoch"] + (each["step"] + 1) / length, each["loss"]) for each in iterations]
    loss.plot(*averaged(points).T, color=BLUE)
    if scored := [(epoch, each) for epoch, each in enumerate(summary.valid_scores, 1) if each is not None]:
        score.plot(*averaged(scored).T, color=ORANGE, marker="o" if len(scored) < 40 else "", markersize=3)
    if summary.best_epoch is not None and summary.valid_score is not None:
        score.plot(
            summary.best_epoch + 1, summary.valid_score, "o", color="black", label="the model that is kept"
        )
        score.legend()
    loss.set(title="Training loss", xlabel="epochs")
    score.set(title=f"Validation {summary.metric}", xlabel="epochs")
    loss.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


@as_svg
def residuals(targets: Sequence[Residuals]) -> Figure | None:
    if not targets:
        return None
    figure = Figure(figsize=(10, 2.8 * len(targets)), layout="constrained")
    for target, (points, errors) in zip(
        targets, figure.subplots(len(targets), 2, squeeze=False), strict=True
    ):
        points.plot(target.actual, target.predicted, ".", color=BLUE, alpha=0.45, markersize=4)
        points.plot(*2 * [[min(target.actual), max(target.actual)]], color=GREY, linewidth=1)
        points.set(title=f"{target.target}: predicted against actual", xlabel="actual", ylabel="predicted")
        errors.hist(np.subtract(target.predicted, target.actual), bins=40, color=ORANGE)
        errors.axvline(0, color=GREY, linewidth=1)
        errors.set(title="Residuals", xlabel="predicted - actual", ylabel="examples")
    return figure


@as_svg
def links(outcomes: Outcomes) -> Figure | None:
    if not outcomes.score_counts and not outcomes.shares_within_rank:
        return None
    figure = Figure(figsize=(10, 2.5), layout="constrained")
    axes = figure.subplots()
    if shares := outcomes.shares_within_rank:
        axes.plot(list(shares), list(shares.values()), color=BLUE, marker=".", drawstyle="steps-post")
        axes.set(title="Share of the held-out links within a rank", xlabel="rank among all candidates")
        axes.set(xscale="log" if max(shares) > 100 else "linear", ylim=(0, None))
        axes.xaxis.set_major_formatter("{x:,g}")
        return figure
    for (name, counts), colour in zip(outcomes.score_counts.items(), (BLUE, ORANGE), strict=False):
        heights = np.divide(counts, sum(counts))
        axes.stairs(heights, outcomes.score_bins, fill=True, alpha=0.55, color=colour, label=name)
    axes.set(title="Scores of links and of negatives: the less they overlap, the better")
    axes.set(xlabel="score", ylabel="share")
    axes.legend()
    return figure
