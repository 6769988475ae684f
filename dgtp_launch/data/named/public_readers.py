"""Reading downloaded public data sets with the readers of ogb and DGL.

Both libraries keep a processed copy as a pickle. It is neither read nor written here.
"""

import pickle
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any
from unittest import mock

import dgl
import numpy as np
import pandas as pd

from dgtp_launch.data.graph import Graph
from dgtp_launch.data.named.catalogue import SHAPES
from dgtp_launch.data.named.ogb_package import import_ogb, ogb_facts
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.names import find_splits
from dgtp_launch.data.room import require_memory
from dgtp_launch.data.sources import Source
from dgtp_launch.spec.dataset import SPLITS
from dgtp_launch.spec.errors import InputError

_DAMAGE = (
    *(OSError, EOFError, ValueError, LookupError, RuntimeError, TypeError),
    *(zlib.error, zipfile.BadZipFile, pickle.UnpicklingError, dgl.DGLError),
)
_DGL_CLASSES = {
    "reddit": dgl.data.RedditDataset,
    "cora": dgl.data.CoraGraphDataset,
    "citeseer": dgl.data.CiteseerGraphDataset,
    "pubmed": dgl.data.PubmedGraphDataset,
}


def read_public(source: Source, directed: bool) -> Graph:
    try:
        return _read_ogb(source, directed) if source.kind == "ogb" else _read_dgl_set(source)
    except _DAMAGE as error:
        raise InputError(
            f"{source.path} is damaged: {str(error).strip()[:200]}. "
            f"Move the folder away, and {source.name} is downloaded again."
        ) from None


def _column(path: Path) -> np.ndarray:
    try:
        return pd.read_csv(path, header=None).to_numpy()
    except pd.errors.EmptyDataError:
        return np.empty(0)


def _read_ogb(source: Source, directed: bool) -> Graph:
    facts, raw = ogb_facts(source.name), source.path / "raw"
    readers = import_ogb("io.read_graph_raw")
    if facts["binary"] == "True":
        require_memory(_unpacked_bytes(raw / "data.npz"), f"Reading {source.name}")
        graph = readers.read_binary_graph_raw(str(raw))[0]
        with np.load(raw / "node-label.npz") as archive:
            labels = archive["node_label"]
    else:
        nodes, edges = (int(_column(raw / f"num-{noun}-list.csv.gz")[0, 0]) for noun in ("node", "edge"))
        # pandas parses into 8-byte numbers, and ogb copies them.
        values = 2 * edges + nodes * SHAPES[source.name.removeprefix("ogbn-")].feature_width
        require_memory(16 * values, f"Reading {source.name}")
        graph = readers.read_csv_graph_raw(str(raw))[0]
        labels = _column(raw / "node-label.csv.gz")
    splits = {split: _column(source.path / "split" / facts["split"] / f"{split}.csv.gz") for split in SPLITS}
    return Checker(str(source.path), np.arange(graph["num_nodes"])).graph(
        graph["edge_index"].T, graph["node_feat"], labels, splits, directed, int(facts["num classes"])
    )


def _unpacked_bytes(path: Path) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


class _ArraysOnly(pickle.Unpickler):
    """The citation graphs are published as pickles. This builds arrays and containers, and calls no more."""

    _ALLOWED = re.compile(
        r"numpy\.(ndarray|dtype|matrix|_?core\.(multiarray\.(_reconstruct|scalar)|numeric\._frombuffer))"
        r"|scipy\.sparse\._?(csr|csc|coo|lil)\.\w{3}_matrix"
        r"|collections\.defaultdict|(builtins|__builtin__)\.(list|object)"
        r"|copy_?reg\._reconstructor|_codecs\.encode"
    )

    def find_class(self, module: str, name: str) -> Any:
        if not self._ALLOWED.fullmatch(f"{module}.{name}"):
            raise pickle.UnpicklingError(f"a file asks to run {module}.{name}, which is not allowed")
        return super().find_class(module, name)


def _load_arrays(file: IO[bytes]) -> Any:
    return _ArraysOnly(file, encoding="latin1").load()


def _read_dgl_set(source: Source) -> Graph:
    if source.name == "reddit":
        # DGL reorders the graph, with several copies of its edges.
        require_memory(_unpacked_bytes(source.path / "reddit_graph.npz") * 6, "Reading reddit")
    in_place = {"raw_path": str(source.path), "save": lambda self: None}
    reader = type("InPlace", (_DGL_CLASSES[source.name],), in_place)
    with mock.patch.object(dgl.data.citation_graph, "_pickle_load", _load_arrays):
        dataset = reader(raw_dir=str(source.path.parent), force_reload=True, verbose=False)
    graph = dataset[0]
    data = {name: tensor.numpy() for name, tensor in graph.ndata.items()}
    splits = {split: data[name] for split, name in find_splits(data, source.path, "node data").items()}
    edges = np.stack([end.numpy() for end in graph.edges()], axis=1)
    return Checker(str(source.path), np.arange(graph.num_nodes())).graph(
        edges, data["feat"], data["label"], splits, directed=False, classes=dataset.num_classes
    )
