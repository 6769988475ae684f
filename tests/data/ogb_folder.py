"""Small generated graphs in the layouts of OGB's sets."""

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


def write_citation2(data_dir, form="zip", held_out=300, rivals=20):
    """Write `data_dir/ogbl_citation2`, and return its splits. `form` is how torch saves those."""
    import torch

    graph, random = generate_demo(), np.random.default_rng(0)
    test, valid, train = np.split(random.permutation(edges_once(graph)), [held_out, 2 * held_out])
    folder = data_dir / "ogbl_citation2"
    tables = {"edge": train, "node-feat": graph.features, "node_year": np.full(graph.nodes, 2017)}
    tables |= {"num-node-list": np.array([graph.nodes]), "num-edge-list": np.array([len(train)])}
    write_tables(folder / "raw", tables)
    (folder / "split/time").mkdir(parents=True)
    splits = {}
    for split, edges in {"train": train, "valid": valid, "test": test}.items():
        splits[split] = content = {"source_node": edges[:, 0], "target_node": edges[:, 1]}
        if split != "train":
            content["target_node_neg"] = random.integers(graph.nodes, size=(len(edges), rivals))
        if form == "tensors":
            content = {key: torch.from_numpy(values) for key, values in content.items()}
        torch.save(
            content, folder / f"split/time/{split}.pt", _use_new_zipfile_serialization=form != "legacy"
        )
    return splits


def edges_once(graph):
    edges = np.stack([graph.indices, np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))], axis=1)
    return edges[edges[:, 0] < edges[:, 1]]


def write_tables(folder, tables):
    for name, values in tables.items():
        path = folder / f"{name}.csv.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, values, fmt="%.4f" if values.dtype.kind == "f" else "%d", delimiter=",")
