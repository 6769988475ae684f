import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

from dgtp_launch.cli.results import show_summary
from dgtp_launch.report import outcomes
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric
from dgtp_launch.report.page import write_report
from dgtp_launch.report.summary import Advice, Summary
from dgtp_launch.report.trace import read_trace, write_trace
from dgtp_launch.spec.files.stored import save
from dgtp_launch.spec.leg import Span

HOST = "<script>alert($x^$)</script>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [
            value for key, value in attributes if key.endswith(("src", "href")) and value[0] != "#"
        ]

    def handle_data(self, data):
        self.texts.append(data)


def test_a_long_runs_page_is_small_and_self_contained_and_shows_markup_as_text(tmp_path):
    folder = RunFolder(tmp_path)
    speed = {
        "seconds_per_iteration": 1,
        "predicted_seconds_per_iteration": 1,
        "bound_seconds_per_iteration": 1,
    }
    advice = [Advice(change=HOST, seconds_per_iteration=0.5)]
    summary = Summary(dataset=HOST, placement={"ps-0": HOST}, shaping={HOST: "tc"}, advice=advice, **speed)
    save(summary, folder.summary)
    for second in range(30_000):
        append_metric(folder.metrics, "iteration", epoch=second // 9, step=second % 9, loss=second % 7)
        rates = {"sent_bytes_per_second": second % 5, "received_bytes_per_second": 1}
        append_metric(folder.metrics, "usage", host=HOST, seconds=second, cpus=second % 3, **rates)
    spans = [Span("ps-0", "update", second, second, second + 0.5) for second in range(30_000)]
    write_trace(folder.trace, spans, {"ps-0": 0}, [HOST], origin=0)

    write_report(folder)

    page = Page(folder.report.read_text())
    assert "script" not in page.tags
    assert page.texts.count(HOST) == 4  # the placement, the legend, the advice and the timeline
    assert (page.tags.count("svg"), page.links) == (3, [])
    assert folder.report.stat().st_size < 400_000
    assert len(read_trace(folder.trace)) == 20_000


def page_of(tmp_path, found=None, **facts):
    folder = RunFolder(tmp_path)
    save(Summary(**{"test_score": 0.5} | facts), folder.summary)
    if found:
        save(found, folder.outcomes)
    write_report(folder)
    return folder.report.read_text()


def test_scores_by_class_and_the_confusion_matrix_are_scikit_learns():
    random = np.random.default_rng(0)
    labels = random.geometric(0.08, 3000).clip(max=60) - 1
    predicted = np.where(random.random(3000) < 0.6, labels, random.permutation(labels))
    found = outcomes.of_classes([*map(str, range(60))], labels, predicted)

    order = [int(each.name) for each in found.classes]
    *_, f1, examples = metrics.precision_recall_fscore_support(labels, predicted, labels=order)
    assert [each.f1 for each in found.classes] == pytest.approx(f1)
    assert [each.examples for each in found.classes] == sorted(examples, reverse=True)
    assert len(order) + found.classes_left_out == len(set(labels))
    matrix = np.array(found.confusion)
    np.testing.assert_array_equal(
        matrix[:-1, :-1], metrics.confusion_matrix(labels, predicted, labels=order[:11])
    )
    assert (matrix.sum(), found.confusion_has_others) == (3000, True)


def test_the_model_comes_first_and_the_users_names_stay_text(tmp_path):
    found = outcomes.of_classes([HOST, "数"], np.array([0, 0, 1]), np.array([0, 1, 1]))
    found.residuals = outcomes.of_numbers([HOST], np.eye(3, 1), np.ones((3, 1))).residuals
    told = {name: [HOST] for name in ("reading", "chosen", "baseline_notes")}
    html = page_of(tmp_path, found, baselines={"majority": 0.25}, bottleneck="A link.", **told)

    parts = [
        "Against baselines",
        "0.2500",
        "Confusion",
        "Scores by class",
        "was read",
        "run chose",
        "Bottleneck",
    ]
    assert sorted(parts, key=html.index) == parts
    page = Page(html)
    assert "script" not in page.tags and sum(HOST in text for text in page.texts) == 6


@pytest.mark.parametrize(
    "found",
    [
        outcomes.of_scores(np.zeros(3, "f"), np.zeros(3, "f")),
        outcomes.of_ranks(np.array([1, 2.5, 4000]), None),
        outcomes.of_ranks(np.array([1.0, 2]), 1),
    ],
)
def test_links_get_a_chart(tmp_path, found):
    assert Page(page_of(tmp_path, found)).tags.count("svg") == 1


@pytest.mark.parametrize("learned", [True, None, False])
def test_only_a_model_that_has_not_learned_gets_no_advice_on_hardware(tmp_path, capsys, learned):
    advice = [Advice(change="Twice the cores", seconds_per_iteration=0.5)]
    facts = {
        "bottleneck": "The CPUs.",
        "advice": advice,
        "predicted_seconds_per_iteration": 1,
        "learned": learned,
    }
    facts |= {"baselines": {"mean": -0.01}, "warnings": ["No better than the mean baseline."]}
    html = page_of(tmp_path, **facts)
    show_summary(Summary(**facts))

    printed = capsys.readouterr().out
    assert ["The CPUs" in html, "Twice the cores" in html, "The CPUs" in printed] == [
        learned is not False
    ] * 3
    assert "mean -0.0100" in printed and all("No better than" in each for each in (html, printed))


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["run", "interrupted"])
def test_a_released_runs_page(tmp_path, version, name):
    run = Path(__file__).parents[1] / "formats" / f"version-{version}" / name
    write_report(folder := RunFolder(shutil.copytree(run, tmp_path / name)))
    html = folder.report.read_text()
    assert "Validation accuracy" in html and "Placement" in html and "Against baselines" not in html
