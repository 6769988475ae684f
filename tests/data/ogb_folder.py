"""A small generated graph in the layout of OGB's ogbn-products."""

import numpy as np

from dgtp_launch.data.named.synthetic import generate_demo


def write_products(data_dir):
    """Write `data_dir/ogbn_products`, where `--data-dir` looks for it."""
    graph = generate_demo()
    edges = edges_once(graph)
    tables = {
        "raw/edge": edges,
        "raw/node-feat": graph.features,
        "raw/node-label": graph.labels,
        "raw/num-node-list": np.array([graph.nodes]),
        "raw/num-edge-list": np.array([len(edges)]),
        **{f"split/sales_ranking/{split}": ids for split, ids in graph.splits.items()},
    }
    folder = data_dir / "ogbn_products"
    write_tables(folder, tables)
    (folder / "processed").mkdir(exist_ok=True)
    (folder / "RELEASE_v1.txt").write_text("A generated graph, not the real ogbn-products.\n")


def edges_once(graph):
    edges = np.stack([graph.indices, np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))], axis=1)
    return edges[edges[:, 0] < edges[:, 1]]


def write_tables(folder, tables):
    for name, values in tables.items():
        path = folder / f"{name}.csv.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, values, fmt="%.4f" if values.dtype.kind == "f" else "%d", delimiter=",")
