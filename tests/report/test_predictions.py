import csv
import os

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

from dgtp_launch.report import predictions
from dgtp_launch.report.predictions import Predictions, file_bytes, write_predictions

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


ENDINGS = ["npz", "csv", "parquet"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_rows_are_asked_for_within_the_budget_and_the_size_is_foreseen(tmp_path, ending):
    random, asked = np.random.default_rng(0), []
    ids, wide = np.char.add("user-", np.arange(4000).astype(str)), random.normal(size=(4000, 20)).astype("f")

    def embeddings(rows):
        asked.append(len(wide[rows]))
        return {"embeddings": wide[rows]}

    table = Predictions(4000, lambda rows: {"node_ids": ids[rows]}, further_rows=[embeddings])
    write_predictions(table, path := tmp_path / f"p.{ending}", memory_bytes=4 * wide.nbytes)
    assert max(asked) <= 1000
    assert 4000 <= sum(asked) < 4010  # once, and a row for its shape
    assert file_bytes(path, wide.size, 4000, ids[::10]) == pytest.approx(path.stat().st_size, rel=0.3)
    read = {"npz": np.load, "csv": pd.read_csv, "parquet": pd.read_parquet}[ending](path)
    written = read["embeddings"] if ending == "npz" else read.filter(like="embedding_").to_numpy("f")
    assert np.array_equal(written, wide)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_chunk_may_have_no_rows_left(tmp_path, monkeypatch, ending):
    monkeypatch.setattr(predictions, "_CHUNK_BYTES", 1)
    ids = np.array(["gone", "kept"], object)
    table = Predictions(
        2,
        lambda rows: {"ids": ids[rows]},
        flattened=lambda chunk: {"ids": chunk["ids"][chunk["ids"] != "gone"]},
    )
    write_predictions(table, path := tmp_path / f"p.{ending}")
    assert (pd.read_csv if ending == "csv" else pd.read_parquet)(path)["id"].tolist() == ["kept"]


@pytest.mark.parametrize("has_nameless_files", [True, False])
@pytest.mark.parametrize("ending", ENDINGS)
def test_an_interruption_leaves_only_the_earlier_file(tmp_path, monkeypatch, ending, has_nameless_files):
    monkeypatch.setattr(predictions, "_CHUNK_BYTES", 16)
    if not has_nameless_files:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)  # as a kernel without them reads the flag
    (path := tmp_path / f"p.{ending}").write_text("earlier")
    seen = []

    def rows(asked):
        if asked.start > 3:
            seen.extend(tmp_path.iterdir())
            raise KeyboardInterrupt
        return {"scores": SCORES[asked]}

    with pytest.raises(KeyboardInterrupt):
        write_predictions(Predictions(7, rows), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
    assert (seen == [path]) == has_nameless_files  # which is what a killed process would leave

    write_predictions(Predictions(7, lambda asked: {"scores": SCORES[asked]}), path)
    assert (list(tmp_path.iterdir()), path.read_bytes() == b"earlier") == ([path], False)
