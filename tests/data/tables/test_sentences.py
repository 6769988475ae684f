"""Text becomes the vectors of a sentence model. The slow tests download all-MiniLM-L6-v2."""

import numpy as np
import pytest

from dgtp_launch.data import scratch
from dgtp_launch.data.encoders import sentences
from dgtp_launch.data.locate import source_of
from dgtp_launch.data.pipeline import read_graph
from dgtp_launch.spec.data.dataset import DataOptions, Encoding
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.progress import Bar

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
NAMES = [
    f"{kind} of {town}" for kind in ("Council", "Bakery", "Zoo") for town in ("Leeds", "York", "東京", "Ulm")
]


@pytest.fixture
def read(save, tmp_path):
    def read(names, **flags):
        nodes = save("nodes.parquet", {"id": range(len(names)), "name": names})
        options = DataOptions(nodes=nodes, edges=save("edges.csv", "src,dst\n0,1\n"), task="link", **flags)
        return read_graph(source_of(options), options, data_dir=tmp_path / "data")

    return read


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setattr(sentences, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'dgtp-launch\[text\]'"):
        read(NAMES, text="some/model")


def test_a_models_folder_counts_from_the_job_file_and_a_name_stays(tmp_path):
    (tmp_path / "model").mkdir()
    for written, meant in {"model": str(tmp_path / "model"), MODEL: MODEL, "Hash": "hash"}.items():
        (tmp_path / "job.yaml").write_text(f"text: {written}\n")
        assert load_job(tmp_path / "job.yaml", {}).data.text == meant


@pytest.mark.slow
def test_the_vectors_are_the_models_and_each_text_is_encoded_once(read, monkeypatch, tmp_path):
    from sentence_transformers import SentenceTransformer

    told, bar = [], Bar()
    monkeypatch.setattr(bar, "update", lambda done, detail="": told.append(detail))
    with scratch.telling(bar):
        rows = (trained := read([*NAMES, ""], text=MODEL)).feature_rows()
    np.testing.assert_allclose(rows[:-1], SentenceTransformer(MODEL).encode(NAMES), atol=1e-3)
    assert not rows[-1].any() and "name, 0 of 13 texts" in told
    assert "Features: 384 per node, from name (384 from all-MiniLM-L6-v2)." in trained.reading.lines

    asked, vectors = [], sentences._vectors
    monkeypatch.setattr(
        sentences, "_vectors", lambda model, texts: asked.extend(texts) or vectors(model, texts)
    )
    newer = read(["Port of Hull", *NAMES], for_prediction=trained.reading.encoding).feature_rows()
    assert asked == ["Port of Hull"] and np.array_equal(newer[1:], rows[:-1])

    (cache,) = (tmp_path / "data/vectors").iterdir()
    cache.write_bytes(b"damaged" * 100)
    np.testing.assert_allclose(read(NAMES, text=MODEL).feature_rows(), rows[:-1], atol=1e-3)


@pytest.mark.slow
def test_another_model_or_none_is_refused(read, tmp_path):
    (source,) = read(NAMES, text=MODEL).reading.encoding.sources
    other = Encoding(sources=[source.model_copy(update={"probe": source.probe[::-1]})])
    with pytest.raises(InputError, match="gives other vectors than it did in training"):
        read(NAMES, for_prediction=other).feature_rows()
    with pytest.raises(InputError, match="is no folder"):
        read(NAMES, text=str(tmp_path / "absent"))
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="Cannot load the sentence model"):
        read(NAMES, text=str(tmp_path / "empty"))
