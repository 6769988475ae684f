"""Small generated graphs in the layouts of OGB's sets."""

import gzip

import numpy as np

from dgtp_launch.data.named.synthetic_mag import generate_mag
from tests.data.helpers import generate_demo


def write_products(data_dir):
    """Write `data_dir/ogbn_products`, where `--data-dir` looks for it."""
    graph = generate_demo()
    edges = edges_once(graph)
    tables = {
        "raw/edge": edges,
        "raw/node-feat": graph.feature_rows(),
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
    tables = {"edge": train, "node-feat": graph.feature_rows(), "node_year": np.full(graph.nodes, 2017)}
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


def write_mag(data_dir):
    """Write `data_dir/ogbn_mag`, and return its node sets and edge sets."""
    nodes, edges = (dataset := generate_mag(0.0006)).nodes, dataset.edges
    papers, folder = nodes[-1], data_dir / "ogbn_mag"
    tables = {
        "raw/node-feat/paper/node-feat": papers.features.whole,
        "raw/node-feat/paper/node_year": np.full(len(papers.ids), 2017),
        "raw/node-label/paper/node-label": papers.targets.labels,
        **{f"split/time/paper/{split}": rows for split, rows in papers.splits.items()},
    }
    for number, each in enumerate(edges):
        its = {"edge": each.pairs, "num-edge-list": np.array([len(each.pairs)])}
        its["edge_reltype"] = np.full(len(each.pairs), number)
        tables |= {f"raw/relations/{'___'.join(each.triple)}/{name}": rows for name, rows in its.items()}
    write_tables(folder, tables)
    header, marks = [each.name for each in nodes], [each is papers for each in nodes]
    for name, rows in {
        "raw/num-node-dict": [header, [len(each.ids) for each in nodes]],
        "raw/triplet-type-list": [each.triple for each in edges],
        "raw/nodetype-has-label": [header, marks],
        "split/time/nodetype-has-split": [header, marks],
    }.items():
        text = "".join(",".join(map(str, row)) + "\n" for row in rows)
        (folder / f"{name}.csv.gz").write_bytes(gzip.compress(text.encode()))
    (folder / "processed").mkdir()
    (folder / "RELEASE_v2.txt").write_text("A generated graph, not the real ogbn-mag.\n")
    return nodes, edges


def edges_once(graph):
    edges = np.stack([graph.indices, np.repeat(np.arange(graph.nodes), np.diff(graph.indptr))], axis=1)
    return edges[edges[:, 0] < edges[:, 1]]


def write_tables(folder, tables):
    for name, values in tables.items():
        path = folder / f"{name}.csv.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, values, fmt="%.4f" if values.dtype.kind == "f" else "%d", delimiter=",")
