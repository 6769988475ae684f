import csv

import numpy as np
import pytest
from pyarrow import parquet

from dgtp_launch.report import predictions
from dgtp_launch.report.predictions import Predictions, write_predictions

IDS = np.array(["=1+1", "@SUM(A1)", " +cmd", "-5", 'a,"b"\nc', "Zürich", "\tx"])
SCORES = np.arange(14, dtype="f").reshape(7, 2) - 3


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(predictions, "_CHUNK_BYTES", 100)
    table = Predictions(
        7, lambda rows: {"node_ids": IDS[rows], "scores": SCORES[rows]}, {"scores": ["=a", "b"]}
    )
    return lambda name: write_predictions(table, tmp_path / name) or tmp_path / name


def test_text_in_a_csv_never_starts_a_formula(write):
    with write("p.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["node_id", "score_=a", "score_b"]
    assert [row[0] for row in rows] == ["'=1+1", "'@SUM(A1)", "' +cmd", "-5", 'a,"b"\nc', "Zürich", "'\tx"]
    assert np.array([row[1:] for row in rows], "f").tolist() == SCORES.tolist()


def test_the_other_formats_hold_the_text_as_it_is(write):
    arrays, columns = np.load(write("p.NPZ")), parquet.read_table(write("p.parquet")).to_pydict()
    assert arrays["node_ids"].tolist() == columns["node_id"] == IDS.tolist()
    assert arrays["scores"].T.tolist() == [columns["score_=a"], columns["score_b"]] == SCORES.T.tolist()
