"""A large table is read in batches, through temporary files. Here small and damaged ones are."""

import gzip
import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import zstandard
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dgtp_launch.data import arrays, scratch, sorting, text_ids
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.content import content_digest
from dgtp_launch.data.node_ids import NodeIds
from dgtp_launch.data.sources import compression, delimited, json_lines, parquet
from dgtp_launch.data.sources.base import ANYTHING
from dgtp_launch.report.predictions import Predictions, write_predictions
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import Recorder, read_data
from tests.data.tables.sample import EDGES, NODES, assert_is_the_sample, csv
from tests.data.tables.test_formats import FORMATS
from tests.data.tables.test_schema import CASES, everything

REUSED = [HealthCheck.function_scoped_fixture]


@pytest.fixture
def shrink(monkeypatch):
    def run():
        for module, name, value in (
            (scratch, "IN_MEMORY_BYTES", 40),
            (arrays, "CHUNK_VALUES", 14),
            (sorting, "RUN_VALUES", 16),
            (delimited, "FIRST_BLOCK_BYTES", 30),
            (delimited, "BATCH_BYTES", 70),
            (json_lines, "BATCH_BYTES", 400),
            (parquet, "BATCH_BYTES", 150),
        ):
            monkeypatch.setattr(module, name, value)

    return run


MIXED = EDGES.assign(
    kind=np.array(list("pqr"))[EDGES.target % 3],
    w=EDGES.index / 2,
    split=np.array(["train", "valid", "test"])[EDGES.source % 3],
)
NOTES = NODES.assign(
    id="n" + NODES.id.astype(str), note=[f'line {n}\n"quoted", more\n# no comment' for n in range(40)]
)
MORE = {
    "relations with data and splits": (
        {"edges.csv": csv(MIXED.rename(columns={"kind": "relation"}))},
        {"task": "link", "edge_data": True},
    ),
    "text ids and line ends in cells": (
        {"nodes.csv": csv(NOTES), "edges.csv": csv("n" + EDGES.astype(str))},
        {"self_loops": True},
    ),
    "text ids alone": (
        {"edges.csv": csv("n" + EDGES.astype(str)).replace("\nn3", '\n# 5" wide\nn3')},
        {"task": "link"},
    ),
    "gaps in whole batches": (
        {"nodes.csv": csv(NODES.assign(v=[""] * 20 + ["[1, 2]"] * 10 + [""] * 10)), "edges.csv": csv(EDGES)},
        {},
    ),
    "late zeros": ({"edges.csv": csv(EDGES) + "007,8\n"}, {"task": "link"}),
}


@pytest.mark.parametrize("case", CASES | MORE)
def test_batches_change_nothing(tmp_path, save, shrink, case):
    files, flags = (CASES | MORE)[case]
    for name, content in files.items():
        save(name, content)
    whole = read_data(tmp_path, **flags)
    expected = everything(whole), whole.reading.text
    shrink()
    assert (everything(pieces := read_data(tmp_path, **flags)), pieces.reading.text) == expected


@pytest.mark.parametrize("ending", ["csv.zst", "jsonl", "parquet", "csv"])
def test_formats_in_batches(tmp_path, shrink, ending):
    shrink()
    for name, frame in (("nodes", NODES.sample(frac=1, random_state=0)), ("edges", EDGES)):
        FORMATS[ending](frame, tmp_path / f"{name}.{ending}")
    assert_is_the_sample(read_data(tmp_path))


def test_a_late_mistake_is_named_by_its_line(tables, shrink):
    shrink()
    edges = csv(EDGES).replace("\n", "\n\n# checked\n", 9)
    with pytest.raises(InputError, match=f"edges.csv, line {len(EDGES) + 20}: node '77'"):
        tables(csv(NODES), edges + "1,77\n")
    with pytest.raises(InputError, match="line 121: height is 'tall'"):
        tables(csv(NOTES.assign(height=[*NODES.height[:39], "tall"])), "n1,n2\n")


@settings(suppress_health_check=REUSED)
@given(st.lists(st.lists(st.integers(-40, 40), max_size=30), max_size=12))
def test_sorting_keeps_the_first_of_each_code(shrink, chunks):
    shrink()
    codes = np.array([code for chunk in chunks for code in chunk], np.int64)
    bounds = np.cumsum([len(chunk) for chunk in chunks], dtype=int)
    found = list(
        sorting.distinct_codes(
            zip(np.split(codes, bounds), np.split(np.arange(len(codes)), bounds), strict=True)
        )
    )
    expected = np.unique(codes, return_index=True)
    assert [[value for each in found for value in each[column]] for column in (0, 1)] == [
        each.tolist() for each in expected
    ]


@settings(max_examples=60, suppress_health_check=REUSED)
@given(
    st.lists(st.lists(st.text('ab ,;"\n#é0', max_size=6), min_size=2, max_size=2), min_size=1, max_size=25)
)
def test_any_cells_come_back_as_they_were_written(save, shrink, rows):
    shrink()
    frame = pd.DataFrame(rows, columns=["x", "y"]).rename_axis("id")
    table = Table(
        save("t.csv", frame.to_csv()), ANYTHING.__class__(lambda cells: cells[0] == "id", bool, "nodes")
    )
    assert table.sample(["x", "y"], 99) == [[cell.strip() for cell in frame[name]] for name in "xy"]


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for ending in ("csv.zst", "jsonl", "feather", "xlsx"):
        FORMATS[ending](EDGES[:12], folder / ending.replace("xlsx", "e.xlsx"))
    EDGES[:12].to_parquet(folder / "parquet")
    np.save(folder / "e.npy", EDGES[:12].to_numpy())
    texts = [
        csv(MIXED[:12]),
        "% sym\n12 3\n1 2\n2 3\n3 1\n",
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 1 2\n",
    ]
    return [file.read_bytes() for file in sorted(folder.iterdir())] + [text.encode() for text in texts]


def damaged(data, content):
    content = bytearray(content)
    for _ in range(data.draw(st.integers(1, 3))):
        place, length = (
            data.draw(st.integers(0, len(content))),
            data.draw(st.sampled_from([0, 1, 1, 5, 9999])),
        )
        content[place : place + length] = data.draw(
            st.sampled_from([b"", *(bytes([b]) for b in b'\0\xff",\n\r -9e.[{:#'), b"9" * 25])
        )
    return bytes(content)


@settings(max_examples=250, suppress_health_check=REUSED)
@given(data=st.data())
def test_damaged_files_are_read_or_refused_without_a_traceback(save, whole_files, data):
    schema = b"node_data:\n- {file_name: n, columns: {town: tags, l*: {role: label, missing: [x]}}}\n"
    schema += b"edge_data:\n- file_name: e\n"
    files = {"meta.yaml": schema, "n": csv(NODES).encode(), "e": data.draw(st.sampled_from(whole_files))}
    broken = data.draw(st.sampled_from(["meta.yaml", "n", "e", "e"]))
    paths = {
        name: save(name, damaged(data, content) if name == broken else content)
        for name, content in files.items()
    }
    flags = data.draw(
        st.sampled_from(
            [{"dataset": paths["meta.yaml"]}, {"edges": paths["e"], "task": "link", "edge_data": True}]
        )
    )
    try:
        graph = read_data(**flags)
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert len(graph.feature_rows()) == graph.types.node_types[0].nodes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0,1\n" * 2**20, "expands from .* far more than a table does"),
        (b"a,b\n1," + b"7" * 2**19, "longer than"),
    ],
    ids=["rows", "a cell"],
)
@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_file_that_grows_without_end_is_refused(save, monkeypatch, content, message, compress):
    monkeypatch.setattr(compression, "_HARMLESS_BYTES", 2**21)
    monkeypatch.setattr(delimited, "MAX_LINE_BYTES", 2**18)
    with pytest.raises(InputError, match=message):
        read_data(edges=save("edges.csv", compress(content)), task="link")


def test_a_dictionary_of_long_texts_comes_in_short_batches(tmp_path):
    texts = pa.DictionaryArray.from_arrays(np.arange(3000, dtype=np.int32) % 2, ["a" * 2**20, "b" * 2**20])
    pyarrow.parquet.write_table(
        pa.table({"text": texts}), tmp_path / "t.parquet", store_schema=False, dictionary_pagesize_limit=2**23
    )
    assert next(Table(tmp_path / "t.parquet").pieces(["text"])).column("text").nbytes < 2**25


def test_one_huge_id_widens_no_other(save, partition_here, without_dgl, tmp_path, monkeypatch):
    def name(number):
        return "x" * 300_000 if number == 7 else f"n{number}"

    save("nodes.csv", csv(NODES.assign(id=NODES.id.map(name))))
    save("edges.csv", csv(EDGES.map(name)))
    assert_is_the_sample(read_data(tmp_path), name)
    tracemalloc.start()
    partition, folder = partition_here(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    padded_bytes = 40 * 4 * 300_000
    assert peak < padded_bytes / 2 and partition.files["original_ids"].size_bytes < 400_000
    ids = NodeIds.stored(partition, folder)
    nodes = ids.find(np.array([name(7), "n8", "n7"], object))
    assert (ids.ids(nodes[:2]).tolist(), nodes[2]) == ([name(7), "n8"], -1)
    for ending, read in (
        ("npz", lambda path: np.load(path)["node_ids"]),
        ("parquet", lambda path: pd.read_parquet(path).node_id),
    ):
        write_predictions(
            Predictions(2, lambda rows: {"node_ids": ids.ids(nodes[:2][rows])}), tmp_path / f"out.{ending}"
        )
        assert read(tmp_path / f"out.{ending}").tolist() == [name(7), "n8"]
    monkeypatch.setattr(text_ids, "_SMALL_ARRAY_BYTES", 2**30)
    padded = partition_here(tmp_path, 1, ignore=[])
    assert "id_offsets" not in padded[0].files and content_digest(*padded) == content_digest(
        partition, folder
    )


def test_progress_is_told_and_an_interrupt_leaves_nothing(tmp_path, save, shrink):
    from dgtp_launch.data.prepare import inspect_dataset
    from dgtp_launch.spec.data.dataset import DataOptions

    class Impatient(Recorder):
        def update(self, done, detail=""):
            if detail.startswith("edges.csv, ") and detail.endswith(" rows"):
                assert list((tmp_path / "cache").iterdir())
                raise KeyboardInterrupt

    shrink()
    options = DataOptions(
        nodes=save("nodes.csv", csv(NOTES)), edges=save("edges.csv", csv("n" + EDGES.astype(str)))
    )
    with pytest.raises(KeyboardInterrupt):
        inspect_dataset(options, tmp_path / "cache", Impatient())
    assert not list((tmp_path / "cache").iterdir())


def test_messages_survive_the_c_locale(save, tmp_path):
    nodes = save("nodes.csv", csv(NODES.assign(label=["é", "É"] * 20)))
    command = [
        sys.executable,
        "-m",
        "dgtp_launch",
        "inspect",
        "--nodes",
        nodes,
        "--edges",
        save("e.csv", csv(EDGES)),
    ]
    environment = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = subprocess.run(
        [*command, "--save-schema", tmp_path / "g.yaml"], capture_output=True, env=environment
    )
    assert (done.returncode, rb"2 classes: \xc9, \xe9" in done.stdout, b"Warning: " in done.stdout) == (
        0,
        True,
        True,
    )
    done = subprocess.run(
        [*command[:4], "--dataset", tmp_path / "g.yaml", "--label", "x"], capture_output=True, env=environment
    )
    assert (done.returncode, b"--label x matches no column" in done.stderr) == (2, True)
