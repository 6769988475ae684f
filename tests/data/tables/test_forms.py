"""One graph, written in many forms, gives the same arrays."""

import csv
import gzip
import io
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import sparse

from dgtp_launch.spec.data.dataset import SPLITS
from tests.data.helpers import read_data

LABEL_FORMS = {
    "numbers": lambda classes: classes,
    "floats": lambda classes: classes.astype(float),
    "text": lambda classes: np.array(["ash", "elm, tall", "oak"])[classes],
    "codes": lambda classes: np.array([10001, 20002, 94110])[classes],
    "one-hot": lambda classes: np.eye(3, dtype=int)[classes],
}
ID_FORMS = {
    "from 0": lambda numbers: numbers,
    "from 1": lambda numbers: numbers + 1,
    "far apart": lambda numbers: numbers * 10**15 - 7,
    "text": lambda numbers: np.array([f"né{number:03}" for number in numbers]),
    "padded": lambda numbers: np.array([f"{number:03}" for number in numbers]),
}
MASK_NAMES = [
    ("train_mask", "val_mask", "test_mask"),
    ("Training", "Validation", "Testing"),
    ("is_train", "isValid", "is_test"),
]


@dataclass
class Truth:
    edges: np.ndarray
    features: np.ndarray
    classes: np.ndarray
    places: np.ndarray
    """Each node's split by number, or 3 for none."""


@st.composite
def truths(draw):
    nodes, random = draw(st.integers(9, 20)), np.random.default_rng(draw(st.integers(0, 2**16)))
    features = random.normal(size=(nodes, draw(st.integers(2, 4)))) * (random.random((nodes, 1)) < 0.8)
    classes, places = random.integers(3, size=nodes), random.integers(4, size=nodes)
    classes[:3], places[:5] = range(3), [0, 0, 0, 1, 2]
    edges = random.integers(nodes, size=(draw(st.integers(3, 40)), 2))
    return Truth(edges, features.astype(np.float32), classes, places)


def one_of(draw, choices):
    return draw(st.sampled_from(list(choices)))


def write_table(draw, stem, columns, header=True):
    ending = one_of(draw, ["csv", "tsv", "csv.gz", "tsv.gz", "txt"] + ["parquet"] * 2 * header)
    path, columns = stem.with_suffix(f".{ending}"), {name: cells.tolist() for name, cells in columns.items()}
    if ending == "parquet":
        pyarrow.parquet.write_table(pa.table(columns), path, row_group_size=one_of(draw, [4, 1000]))
        return path
    text = io.StringIO()
    text.write(one_of(draw, ["", "# Made by a test, with care\n# Nodes: 3 Edges: 4\n"]))
    separator = "\t" if "tsv" in ending else " " if ending == "txt" else one_of(draw, ",;|")
    writer = csv.writer(text, delimiter=separator, lineterminator=one_of(draw, ["\n", "\r\n"]))
    writer.writerows([list(columns)] * header + list(zip(*columns.values(), strict=True)))
    text.write(one_of(draw, ["", "\n", "# the end\n"]))
    content = text.getvalue().encode(one_of(draw, ["utf-8", "utf-8-sig", "utf-16"]))
    path.write_bytes(gzip.compress(content) if ending.endswith("gz") else content)
    return path


def write_tables(draw, truth, folder):
    ids, flags = ID_FORMS[one_of(draw, ID_FORMS)](np.arange(len(truth.classes))), {}
    rows = np.array(draw(st.permutations(range(len(ids)))))
    columns = {one_of(draw, ["node_id", "Id", "paperId:ID(Paper)", "paper"]): ids}
    columns[one_of(draw, ["label", "Class", "target:string"])] = LABEL_FORMS[one_of(draw, LABEL_FORMS)](
        truth.classes
    )
    match one_of(draw, ["list", "family", "any names", "matrix"]):
        case "list":
            columns["feat"] = truth.features
        case "matrix":
            np.save(folder / "matrix.npy", truth.features[rows])
            flags["features"] = [str(folder / "matrix.npy")]
        case form:
            stem = "feat_" if form == "family" else "size "
            columns |= {f"{stem}{place}": cells for place, cells in enumerate(truth.features.T)}
    in_folder = draw(st.booleans())
    match one_of(draw, ["masks", "words", "numbers", "stacked"] + ["files"] * in_folder):
        case "words":
            columns["split"] = np.array(["train", "VAL", "test", "none"])[truth.places]
        case "numbers":
            columns["split"] = np.array([0, 1, 2, -1])[truth.places]
        case "files":
            for place, split in enumerate(SPLITS):
                np.savetxt(folder / f"{split}.txt", ids[truth.places == place], "%s", encoding="utf-8")
        case form:
            for place, name in enumerate(one_of(draw, MASK_NAMES)):
                mask = (truth.places == place).astype(one_of(draw, [bool, int]))
                columns[name] = mask if form == "masks" else np.stack([mask, mask[::-1]], axis=1)
    nodes = write_table(draw, folder / "nodes", {name: cells[rows] for name, cells in columns.items()})
    ends = [("src_id", "dst_id"), ("Source", "Target"), (":START_ID", ":END_ID"), ("citing", "cited")]
    columns = dict(zip(one_of(draw, ends), ids[truth.edges.T], strict=True))
    columns |= one_of(draw, [{}, {"weight": np.full(len(truth.edges), 0.5)}])
    edges = write_table(draw, folder / "edges", columns, header=draw(st.booleans()))
    return ids, flags | ({"dataset": folder} if in_folder else {"nodes": nodes, "edges": edges})


def write_npz(draw, truth, folder):
    def pieces(name, matrix):
        parts = ("data", "shape", *(("row", "col") if matrix.format == "coo" else ("indices", "indptr")))
        return {f"{name}{part}": getattr(matrix, part) for part in parts}

    nodes, layout = len(truth.classes), one_of(draw, ["csr", "coo"])
    adjacency = sparse.coo_matrix((np.ones(len(truth.edges)), tuple(truth.edges.T)), (nodes, nodes))
    edge_forms = [
        {"edges": truth.edges},
        {"edge_index": truth.edges.T},
        {"src": truth.edges[:, 0], "dst": truth.edges[:, 1]},
        {"adj": adjacency.toarray()},
        pieces("adj_matrix.", adjacency.asformat(layout)),
    ]
    attributes = pieces("attr_", sparse.coo_matrix(truth.features).asformat(layout))
    arrays = one_of(draw, edge_forms) | one_of(
        draw, [{"feat": truth.features}, {"x": truth.features}, attributes]
    )
    arrays[one_of(draw, ["labels", "y"])] = LABEL_FORMS[one_of(draw, LABEL_FORMS)](truth.classes)
    masks = [truth.places == place for place in range(3)]
    split_forms = [
        dict(zip(one_of(draw, MASK_NAMES), masks, strict=True)),
        {f"idx_{split}": np.flatnonzero(mask) for split, mask in zip(SPLITS, masks, strict=True)},
        {f"{split}_masks": [mask, ~mask, ~mask] for split, mask in zip(SPLITS, masks, strict=True)},
        {"split": np.array([*SPLITS, ""])[truth.places]},
    ]
    np.savez(folder / "graph.npz", **arrays, **one_of(draw, split_forms))
    return np.arange(nodes), {"dataset": folder / "graph.npz"}


@settings(max_examples=150, phases=[Phase.generate])
@given(truth=truths(), directed=st.booleans(), data=st.data())
def test_every_form_gives_the_same_arrays(tmp_path_factory, truth, directed, data):
    write = one_of(data.draw, [write_tables, write_tables, write_npz])
    ids, flags = write(data.draw, truth, tmp_path_factory.mktemp("form"))
    graph = read_data(**flags, directed=directed)
    expected = np.zeros((len(ids),) * 2, dtype=bool)
    expected[truth.edges[:, 1], truth.edges[:, 0]] = True
    expected |= expected.T & (not directed)
    assert graph.indices.tolist() == expected.nonzero()[1].tolist()
    assert np.diff(graph.indptr).tolist() == expected.sum(axis=1).tolist()
    assert graph.original_ids[:].tolist() == ids.tolist()
    assert graph.feature_rows().dtype == np.float32 and np.array_equal(graph.feature_rows(), truth.features)
    assert (graph.labels.tolist(), graph.classes) == (
        np.where(truth.places < 3, truth.classes, -1).tolist(),
        3,
    )
    for place, split in enumerate(SPLITS):
        assert graph.splits[split].tolist() == np.flatnonzero(truth.places == place).tolist()
