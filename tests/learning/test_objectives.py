"""Scores equal scikit-learn's or OGB's."""

import math

import numpy as np
import pytest
import torch
from scipy.special import softmax
from sklearn import metrics

from dgtp_launch.data.named.ogb_package import import_ogb
from dgtp_launch.learning.metrics import ranking_score
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.spec.data.training_data import TrainingData
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from tests.partitions import outline

RANDOM = np.random.default_rng(0)
OUTPUTS = RANDOM.normal(size=(200, 3)).astype("f")
CLASSES, ROWS = RANDOM.integers(3, size=200), RANDOM.integers(2, size=(200, 3), dtype=np.uint8)
VALUES = 100 + 10 * (OUTPUTS + RANDOM.normal(size=(200, 3)))


def objective_for(arrays, job, partition=None, **facts):
    kind = OBJECTIVES[(job := load_job(None, job)).task]
    sizes = {"content": "", "nodes": 1000, "feature_width": 1, "classes": 3, "arrays": list(arrays)}
    data = TrainingData(**sizes | facts, statistics=kind.statistics(arrays.get))
    return kind(job, data, partition or outline([0, 400, 1000]), arrays.get)


def score(labels, job, **facts):
    objective = objective_for({"train_labels": labels, "test_labels": labels}, job, **facts)
    return objective.score("test", objective.condense(OUTPUTS))


@pytest.mark.parametrize("labels", [CLASSES, ROWS], ids=["classes", "multi-label"])
def test_classes(labels):
    multilabel = labels.ndim == 2
    decided, scores = (OUTPUTS > 0, OUTPUTS) if multilabel else (OUTPUTS.argmax(1), softmax(OUTPUTS, 1))
    expected = {
        None: metrics.f1_score(labels, decided, average="micro"),
        "accuracy": metrics.accuracy_score(labels, decided),
        "f1-micro": metrics.f1_score(labels, decided, average="micro"),
        "f1-macro": metrics.f1_score(labels, decided, average="macro"),
        "auc": metrics.roc_auc_score(labels, scores, multi_class="ovr"),
        "ap": metrics.average_precision_score(labels, scores),
    }
    assert {
        name: score(labels, {"metric": name}, multilabel=multilabel) for name in expected
    } == pytest.approx(expected)


@pytest.mark.parametrize("rare", [0, 1])
def test_the_average_precision_of_two_classes_is_the_rarer_ones(rare):
    labels = np.where(VALUES[:, rare] > 115, rare, 1 - rare)
    objective = objective_for({"train_labels": labels, "test_labels": labels}, {"metric": "ap"}, classes=2)
    expected = metrics.average_precision_score(labels == rare, softmax(OUTPUTS[:, :2], 1)[:, rare])
    assert objective.score("test", objective.condense(OUTPUTS[:, :2])) == pytest.approx(expected)


def test_the_average_precision_of_links_is_against_the_splits_negatives():
    arrays = {"test_edges": np.zeros((40, 2), int), "test_negatives": np.zeros((160, 2), int)}
    objective = objective_for(arrays, {"task": "link", "metric": "ap"})
    expected = metrics.average_precision_score(np.arange(200) < 40, OUTPUTS[:, 0])
    assert objective.score("test", OUTPUTS[:, 0]) == pytest.approx(expected)


def test_ogbs_own_evaluator_scores_its_sets():
    assert score(CLASSES, {}, ogb_name="ogbn-arxiv") == metrics.accuracy_score(CLASSES, OUTPUTS.argmax(1))


def test_a_split_of_one_class_has_no_auc():
    assert math.isnan(score(CLASSES * 0, {"metric": "auc"}))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (None, metrics.r2_score),
        ("rmse", metrics.root_mean_squared_error),
        ("mae", metrics.mean_absolute_error),
    ],
)
def test_numbers(name, expected):
    predicted = OUTPUTS * VALUES.std(0) + VALUES.mean(0)
    assert score(VALUES, {"task": "regress", "metric": name}) == pytest.approx(expected(VALUES, predicted))


def test_rankings_settle_ties_as_ogb_does():
    true, wrong = RANDOM.integers(30, size=50).astype("f"), RANDOM.integers(30, size=(50, 40)).astype("f")
    evaluator = import_ogb("linkproppred").Evaluator
    each = evaluator("ogbl-citation2").eval(
        {"y_pred_pos": torch.tensor(true), "y_pred_neg": torch.tensor(wrong)}
    )
    for name in ("mrr", "hits@1", "hits@3", "hits@10"):
        assert ranking_score(name, true, wrong) == pytest.approx(each[f"{name}_list"].mean())
    shared = evaluator("ogbl-ddi").eval({"y_pred_pos": true, "y_pred_neg": wrong[0]})
    assert ranking_score("hits@20", true, wrong[0]) == pytest.approx(shared["hits@20"])
    assert ranking_score("mrr", true, wrong[0]) == ranking_score("mrr", true, np.tile(wrong[0], (50, 1)))


def test_negatives_are_uniform_and_do_not_depend_on_how_a_batch_is_divided():
    edges = np.sort(RANDOM.integers(1000, size=(3000, 2)), axis=0)
    objective = objective_for({"train_edges": edges}, {"task": "link", "negatives": 3}, symmetric=True)

    def negatives(positions):
        nodes, targets = objective.examples(objective.rows("train", positions), positions, key=5)
        return nodes[targets["pairs"][~targets["linked"]]]

    whole = negatives(np.arange(3000))
    assert np.array_equal(whole, np.vstack([negatives(np.arange(700)), negatives(np.arange(700, 3000))]))
    assert np.bincount(whole[:, 1] // 100) == pytest.approx([900] * 10, rel=0.12)


def test_predictions_carry_the_users_own_labels():
    said = objective_for({}, {}, class_labels=["oak", "elm", "ash"]).interpret(
        np.array([[0, 0, 9], [1, 0, 0]], "f")
    )
    assert said["predictions"].tolist() == ["ash", "oak"]
    assert said["scores"].sum(1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"metric": "r2"}, "does not fit --task classify. Choose from accuracy"),
        ({"task": "link", "metric": "hits@0"}, "is not a metric"),
        ({"task": "link", "metric": "recall"}, "as in recall@10"),
        ({"metric": "ndcg@10"}, "does not fit --task classify"),
        ({"task": "regress", "class_weights": "balanced"}, "no classes to weigh"),
        ({"link_loss": "bpr"}, "is for --task link"),
        ({"degrees": True, "model": "mine.py:Net"}, "for the built-in models"),
    ],
)
def test_settings_of_another_task_are_refused(job, words):
    with pytest.raises(InputError, match=words):
        OBJECTIVES[job.get("task", "classify")].check(load_job(None, job))
