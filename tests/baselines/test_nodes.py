"""The baselines of node tasks against scikit-learn's, on generated graphs."""

import tracemalloc

import numpy as np
import pytest
from sklearn import metrics
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from sklearn.semi_supervised import LabelSpreading

from dgtp_launch.baselines import catalogue, propagation
from dgtp_launch.baselines.base import Allowance
from dgtp_launch.baselines.linear import PENALTIES
from dgtp_launch.spec.data.partition import features_name
from tests.baselines.made import compared, setup_of, stored_edges, with_metric
from tests.running import write_graph
from tests.shop import write_shop

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def objective_of(folder, change=None, **settings):
    path = write_graph(folder / "g.npz", 900, 300, 200, 400, multilabel=settings.pop("multilabel", False))
    if change:
        arrays = dict(np.load(path))
        np.savez(path, **arrays | change(arrays))
    return setup_of(folder, dataset=str(path), **settings).objective


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    return objective_of(tmp_path_factory.mktemp("classes"))


def examples(objective, split):
    partition, nodes = objective.partition, objective.array(f"{split}_ids")
    its = partition.types.target_type
    rows = np.vstack([objective.array(features_name(part, its)) for part in range(partition.parts)])
    numbers = np.concatenate([partition.owned(part, its) for part in range(partition.parts)])
    return rows[numbers.searchsorted(nodes)].astype(float), objective.array(f"{split}_labels")


def reference(objective, models, measure, method="predict"):
    """The test score of the model that validates best."""

    def score(model, split):
        features, labels = examples(objective, split)
        return measure(labels, getattr(model, method)(features))

    fitted = [model.fit(*examples(objective, "train")) for model in models]
    return score(max(fitted, key=lambda model: score(model, "valid")), "test")


def logistic(scaler=StandardScaler, wrap=lambda model: model):
    return [make_pipeline(scaler(), wrap(LogisticRegression(C=1 / each))) for each in PENALTIES]


def macro_f1(labels, found):
    return metrics.f1_score(labels, found, average="macro")


def mean_auc(labels, found):
    return metrics.roc_auc_score(labels, found, multi_class="ovr")


@pytest.mark.parametrize(
    ("metric", "measure", "method"),
    [
        ("accuracy", metrics.accuracy_score, "predict"),
        ("f1-macro", macro_f1, "predict"),
        ("auc", mean_auc, "predict_proba"),
    ],
)
def test_the_majority_and_the_linear_model_are_scikit_learns(classes, metric, measure, method):
    scores = compared(with_metric(classes, metric)).scores

    assert scores["majority"] == pytest.approx(reference(classes, [DummyClassifier()], measure, method))
    assert scores["linear"] == pytest.approx(reference(classes, logistic(), measure, method), abs=0.003)


def test_sparse_features_and_a_class_that_training_lacks(tmp_path):
    def change(arrays):
        labels = arrays["label"] % 2 * 2
        labels[arrays["test"][:20]] = 1
        return {"feat": (arrays["feat"] > 1.8).astype("f"), "label": labels}

    objective = objective_of(tmp_path, change)
    expected = reference(objective, logistic(MaxAbsScaler), metrics.accuracy_score)
    assert compared(objective).scores["linear"] == pytest.approx(expected, abs=0.003)


def test_several_labels(tmp_path):
    def micro_f1(labels, found):
        return metrics.f1_score(labels, found, average="micro")

    objective = objective_of(tmp_path, multilabel=True)
    scores = compared(objective).scores

    expected = reference(objective, logistic(wrap=OneVsRestClassifier), micro_f1)
    assert scores["linear"] == pytest.approx(expected, abs=0.003)
    assert scores["majority"] == pytest.approx(reference(objective, [DummyClassifier()], micro_f1))
    assert scores["label propagation"] > 0.8


@pytest.mark.parametrize("metric", ["r2", "rmse"])
def test_the_mean_and_ridge_are_scikit_learns_on_a_typed_graph(tmp_path, metric):
    def measure(targets, found):
        rmse = metrics.root_mean_squared_error(targets, found)
        return metrics.r2_score(targets, found) if metric == "r2" else -rmse

    settings = {"task": "regress", "target": "item", "label": "price", "ignore": ["label"], "metric": metric}
    objective = setup_of(tmp_path, dataset=str(write_shop(tmp_path / "shop", 2)), **settings).objective
    scores, sign = compared(objective).scores, 1 if metric == "r2" else -1

    ridges = [make_pipeline(StandardScaler(), Ridge(each)) for each in PENALTIES]
    assert sign * scores["mean"] == pytest.approx(reference(objective, [DummyRegressor()], measure))
    assert sign * scores["linear"] == pytest.approx(reference(objective, ridges, measure), abs=1e-4)
    # No edge joins two items, so the prices came by way of people and tags.
    assert sign * scores["label propagation"] > sign * scores["mean"] + 0.4


def spreading(objective, steps):
    """scikit-learn's accuracy on validation and on the test."""
    count, labels = objective.partition.nodes, np.full(objective.partition.nodes, -1)
    matrix = np.zeros((count, count))
    np.add.at(matrix, tuple(stored_edges(objective).T), 1)
    labels[objective.array("train_ids")] = objective.array("train_labels")
    model = LabelSpreading(lambda *_: matrix, alpha=propagation.SPREAD, max_iter=steps, tol=0)
    shares = model.fit(np.zeros((count, 1)), labels).label_distributions_
    found = np.where(shares.any(1), shares.argmax(1), np.bincount(labels[labels >= 0]).argmax())
    return [
        np.mean(found[objective.array(f"{s}_ids")] == objective.array(f"{s}_labels"))
        for s in ("valid", "test")
    ]


def test_label_propagation_is_scikit_learns_label_spreading(classes):
    best = max((spreading(classes, steps) for steps in propagation.STEPS), key=lambda scores: scores[0])
    assert compared(classes).scores["label propagation"] == pytest.approx(best[1])


def test_without_room_for_all_nodes_labels_go_one_step(classes, monkeypatch):
    monkeypatch.setattr(propagation, "STEPS", (1, 10**12))
    found = compared(classes)
    assert found.scores["label propagation"] == pytest.approx(spreading(classes, 1)[1])
    assert "Only one step" in found.notes[0]


def test_no_baseline_reads_a_test_label(classes):
    """With other test labels, the same answers get the score that those labels give them."""
    seen = []

    class Spy(type(classes)):
        def score(self, split, results):
            seen.extend([results] if split == "test" else [])
            return super().score(split, results)

    catalogue._SUITES[Spy] = catalogue._SUITES[type(classes)]
    for shift in (0, 1):

        def array(name, shift=shift):
            return (classes.array(name) + shift) % 4 if name == "test_labels" else classes.array(name)

        compared(Spy(classes.job, classes.data, classes.partition, array))
    del catalogue._SUITES[Spy]
    assert len(seen) == 6
    np.testing.assert_array_equal(seen[:3], seen[3:])


def test_a_small_allowance_is_kept_and_what_it_cut_is_said(tmp_path):
    path = write_graph(tmp_path / "g.npz", 12_000, 8000, 1000, 3000, classes=8, width=64)
    objective, room = setup_of(tmp_path, dataset=str(path)).objective, 1_200_000
    compared(objective, allowance=Allowance(0.01, room))  # imports take memory too

    tracemalloc.start()
    found = compared(objective, np.array(objective.array("test_labels")), Allowance(1, room))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 2 * room  # a run gives its baselines half of what is spare
    assert found.scores["linear"] > 0.8 and found.learned
    sample, linear, spread = found.notes
    assert "25.00% of the split, on which the model has 1.0000" in sample
    assert "of the 8,000 training nodes" in linear and "Only one step" in spread


def test_a_good_model_gets_no_warning_and_a_poor_one_hears_who_is_ahead(classes):
    labels, random = classes.array("test_labels"), np.random.default_rng(0)
    good = compared(classes, np.array(labels))
    poor = compared(classes, np.where(random.random(len(labels)) < 0.5, labels, 0).astype(np.int32))

    assert (good.learned, good.warnings, poor.learned) == (True, [], True)
    (warning,) = poor.warnings
    assert f"The {max(poor.scores, key=poor.scores.get)} baseline is ahead" in warning


def test_a_lead_within_noise_is_no_warning(classes):
    results, best = np.array(classes.array("test_labels")), max(compared(classes).scores.values())
    results[: round((1.015 - best) * len(results))] += 1
    assert classes.score("test", results) < best - 0.01
    assert compared(classes, results).warnings == []


@pytest.mark.parametrize("metric", ["accuracy", "f1-macro", "auc"])
def test_guessing_on_shuffled_labels_warns(tmp_path, metric):
    random = np.random.default_rng(0)
    objective = objective_of(tmp_path, lambda old: {"label": random.permutation(old["label"])}, metric=metric)
    found = compared(objective, objective.condense(random.normal(size=(400, 4))))

    (warning,) = found.warnings
    assert found.learned is False and "no better than" in warning and "baseline" in warning


def test_a_baseline_that_fails_leaves_the_others(classes, monkeypatch):
    monkeypatch.setattr(LogisticRegression, "fit", lambda *_: 1 / 0)
    found = compared(classes)
    assert list(found.scores) == ["majority", "label propagation"]
    assert found.notes == ["Linear: failed with ZeroDivisionError; see the log."]


def test_an_objective_that_is_not_listed_gets_no_other_ones_baselines(classes):
    class Later(type(classes)):
        pass

    found = compared(Later(classes.job, classes.data, classes.partition, classes.array))
    assert (found.scores, found.notes) == ({}, ["This kind of task has no baselines."])
