"""Scoring a task's baselines, and saying whether the model beats them."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dgtp_launch.baselines.base import Allowance, Baseline, Question, Skipped
from dgtp_launch.baselines.catalogue import Suite, suite_for
from dgtp_launch.baselines.samples import Sample, at_random, ranks_among_negatives, without_group
from dgtp_launch.learning.objectives import Objective
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.errors import Interrupted

_FEWEST_SUBJECTS, _MOST_FOR_TUNING = 200, 10_000
_GROUPS, _MOST_VALUES_FOR_NOISE = 10, 40_000
_STANDARD_ERRORS = 2.5
# On a large split any gap is significant, even one that another seed would close.
_LEAST_RELATIVE_LEAD = 0.01


@dataclass
class Comparison:
    scores: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """On what was sampled or left out."""
    warnings: list[str] = field(default_factory=list)
    learned: bool | None = None
    """Whether the model beats the first baseline beyond noise. None if that could not be told."""


class _Entry(NamedTuple):
    score: float
    results: np.ndarray | None


def compare(
    objective: Objective,
    split: Split,
    score: float,
    results: np.ndarray | None,
    allowance: Allowance,
    log: logging.Logger,
) -> Comparison:
    """`score` is the model's on `split`, from `results` if those were kept. `allowance` is for each."""
    found = Comparison()
    if (suite := suite_for(objective, allowance)) is None:
        return Comparison(notes=["This kind of task has no baselines."])
    count, tuning_count = objective.count(split), objective.count("valid")
    if ranks_among_negatives(objective) and f"{split}_rivals" not in objective.data.arrays:
        negatives = len(objective.array(f"{split}_negatives"))
        if not allowance.covers(1e-6 * negatives, 128 * negatives):
            return Comparison(notes=[f"No baselines: ranking among {negatives:,} negatives costs too much."])
    most = max(suite.most_subjects, _FEWEST_SUBJECTS)
    judged = suite.sampler(objective, split, at_random(most / count))
    tuning = suite.sampler(objective, "valid", at_random(min(most, _MOST_FOR_TUNING) / max(1, tuning_count)))
    ours = _Entry(score, results)
    if len(judged.positions) < count:
        note = f"The baselines are scored on a random {len(judged.positions) / count:.2%} of the split"
        if results is not None:
            ours = _Entry(judged.score(results[judged.positions]), results[judged.positions])
            note += f", on which the model has {ours.score:.4f}"
        found.notes.append(f"{note}.")

    entries = {}
    for baseline in suite.baselines:
        try:
            answer = baseline.answer(Question(objective, judged, tuning, replace(allowance)))
            if not math.isfinite(its := judged.score(answer.results)):
                raise Skipped("the metric has no value for it")
        except Skipped as reason:
            found.notes.append(f"{baseline.name.capitalize()}: left out, since {reason}.")
        except Interrupted:
            raise
        except Exception as error:  # one baseline's fault costs neither the others nor the run
            log.exception("The baseline %s failed.", baseline.name)
            found.notes.append(
                f"{baseline.name.capitalize()}: failed with {type(error).__name__}; see the log."
            )
        else:
            found.scores[baseline.name], entries[baseline] = its, _Entry(its, answer.results)
            found.notes += [f"{baseline.name.capitalize()}: {answer.note}"] if answer.note else []
    if math.isfinite(ours.score):
        _judge(found, suite, judged, ours, entries)
    return found


def _judge(
    found: Comparison, suite: Suite, judged: Sample, ours: _Entry, entries: dict[Baseline, _Entry]
) -> None:
    metric, first = judged.objective.metric, suite.baselines[0]
    name = f"{'validation' if judged.split == 'valid' else 'test'} {metric.name}"

    def is_ahead(one: _Entry, other: _Entry) -> bool:
        lead = metric.gain(one.score, other.score)
        is_large = lead > _LEAST_RELATIVE_LEAD * abs(other.score) or (lead > 0 and one is ours)
        return is_large and lead > _STANDARD_ERRORS * _standard_error(suite, judged, one, other)

    if first in entries:
        floor, against = entries[first], f"the {first.name} baseline"
        found.learned = is_ahead(ours, floor)
        if found.learned and ours.results is not None and ours.results.dtype.kind in "iu":
            # Guessing classes beats the majority in F1, or where the splits' shares of the classes differ.
            shuffled = np.random.default_rng(0).permutation(ours.results)
            floor, against = (
                _Entry(judged.score(shuffled), shuffled),
                "a baseline of its own answers, shuffled",
            )
            found.learned = is_ahead(ours, floor)
        if not found.learned:
            noise = ", which is within noise" * (metric.gain(ours.score, floor.score) > 0)
            found.warnings.append(
                f"The model is no better than {against}: {name} {ours.score:.4f} against "
                f"{floor.score:.4f}{noise}. {first.advice}"
            )
    others = sorted(
        entries.keys() - {first}, key=lambda each: (-metric.gain(entries[each].score, 0), each.name)
    )
    for baseline in others:
        # One that has learned nothing either points to no remedy.
        if is_ahead(entry := entries[baseline], ours) and (
            found.learned is not False or is_ahead(entry, entries[first])
        ):
            found.warnings.append(
                f"The {baseline.name} baseline is ahead of the model: {name} {entry.score:.4f} against "
                f"{ours.score:.4f}. {baseline.advice}"
            )
            break


def _standard_error(suite: Suite, judged: Sample, one: _Entry, other: _Entry) -> float:
    """Of the difference between two scores, by a jackknife that leaves out each tenth of the examples."""
    known = [each.results for each in (one, other) if each.results is not None]
    share = min(1, max(_MOST_VALUES_FOR_NOISE / known[0].size, 5 * _FEWEST_SUBJECTS / len(known[0])))
    some, gaps = suite.sampler(judged.objective, judged.split, at_random(share)), []
    for group in range(_GROUPS):
        rest = suite.sampler(some.objective, some.split, without_group(group, _GROUPS))
        if rest.objective.count(rest.split):
            scores = [rest.score(results[some.positions[rest.positions]]) for results in known]
            # Without the model's own results, its score is taken to vary as much, and independently.
            gaps.append(scores[0] - scores[1] if len(scores) == 2 else math.sqrt(2) * scores[0])
    finite = [gap for gap in gaps if math.isfinite(gap)]
    return math.sqrt(share * (_GROUPS - 1) * np.var(finite)) if len(finite) > 1 else math.inf
