"""One new node in a loaded model, against `predict` and against PyG; and how soon the demo starts."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch_geometric.nn import GraphSAGE
from torch_geometric.utils import k_hop_subgraph

from dgtp_launch import api
from scripts.benchmarks.harness import table

CALLS, COPIES = 300, 10
JOB = {"label": "page_type", "epochs": 1, "skip_test": True}
SCHEMA = """node_data:
- {file_name: nodes.parquet, columns: {page_name: {role: text, width: 1024}}}
edge_data:
- {file_name: edges.parquet}
"""


def with_pyg(model, pages: pd.DataFrame, links: pd.DataFrame):
    """The same weights. The peer is handed its new node's row ready encoded, which ours is not."""
    spec, state = model._engine.setup.model, model._engine.model.module.state_dict()
    peer = GraphSAGE(spec.in_width, spec.hidden, spec.layers, spec.out_width).eval()
    names = {
        "fc_neigh.weight": "lin_l.weight",
        "fc_self.weight": "lin_r.weight",
        "fc_self.bias": "lin_l.bias",
    }
    peer.load_state_dict(
        {f"convs.{key.split('.')[1]}.{names[key.split('.', 2)[2]]}": each for key, each in state.items()}
    )
    overlay = model._answers._overlay(None, None, 0)
    rows = torch.from_numpy(overlay.rows(overlay.find(pages["id"].tolist(), 0, "ids"), 0))
    rows, new = torch.cat([rows, rows[:1]]), len(rows)
    ends = links.to_numpy()
    edges = torch.from_numpy(np.unique(np.vstack([ends, ends[:, ::-1]]), axis=0).T.copy())

    @torch.no_grad()
    def scores(like: int, neighbours: np.ndarray) -> np.ndarray:
        rows[new], own = (
            rows[like],
            torch.tensor([[new] * len(neighbours), neighbours.tolist()], dtype=torch.long),
        )
        nodes, near, place, _ = k_hop_subgraph(
            new, spec.layers, torch.cat([edges, own, own.flip(0)], 1), True, new + 1
        )
        return peer(rows[nodes], near)[place].softmax(1).numpy()

    return scores


def new_nodes(graph: Path, folder: Path) -> None:
    """Each new node has the name and the neighbours of a random page."""
    pages, links = (pd.read_csv(graph / f"facebook_{name}.csv") for name in ("target", "edges"))
    pages = pages.drop(columns="facebook_id")
    many_pages = pd.concat(
        [pages.assign(id=pages["id"] + n * len(pages)) for n in range(COPIES)], ignore_index=True
    )
    many_links = pd.concat([links + n * len(pages) for n in range(COPIES)], ignore_index=True)
    (folder / "meta.yaml").write_text(SCHEMA)
    many_pages.assign(page_type=many_pages["page_type"].where(many_pages["id"] < len(pages))).to_parquet(
        folder / "nodes.parquet"
    )
    many_links.to_parquet(folder / "edges.parquet")
    api.launch(nodes=pages, edges=links, out=folder / "one", **JOB)
    api.launch(dataset=folder, out=folder / "ten", **JOB)
    started = time.perf_counter()
    api.predict(folder / "one", out=folder / "all.parquet")
    launch_seconds, models, opening = time.perf_counter() - started, {}, {}
    for name in ("one", "ten") * 2:  # The first time imports torch, and sorts the ids once for good.
        started = time.perf_counter()
        models[name] = api.load(folder / name)
        opening[name] = time.perf_counter() - started
    peer, seconds = with_pyg(models["one"], pages, links), {"one": [], "ten": [], "PyG": []}
    for like in np.random.default_rng(0).choice(len(pages), CALLS):
        ends = links[(links == like).any(axis=1)].to_numpy()
        neighbours = np.unique(ends[ends != like])
        given = {
            "nodes": pages.iloc[[like]].assign(id=-1),
            "edges": pd.DataFrame({"id_1": -1, "id_2": neighbours}),
        }
        answers = {}
        for name, took in seconds.items():
            started = time.perf_counter()
            answers[name] = peer(like, neighbours) if name == "PyG" else models[name].predict(**given)
            took.append(time.perf_counter() - started)
        np.testing.assert_allclose(answers["one"].filter(like="score"), answers["PyG"], atol=1e-4)
    rows = [
        [
            name,
            *(f"{1000 * each:.1f}" for each in np.percentile(took, [50, 99])),
            f"{opening.get(name, 0):.2f}",
        ]
        for name, took in seconds.items()
    ]
    table(
        f"One new node. predict takes {launch_seconds:.1f} s",
        ["", "Median, ms", "99%, ms", "Opening, s"],
        rows,
    )


def first_iteration(release: Path, folder: Path) -> None:
    """From the command to the end of the first iteration. Only each checkout's first run partitions."""
    seconds = {release: [], Path(__file__).parents[2]: []}
    for repeat in range(4):
        for number, (checkout, took) in enumerate(seconds.items()):
            out, started = folder / f"demo-{number}-{repeat}", time.time()
            environment = os.environ | {
                "PYTHONPATH": str(checkout),
                "DGTP_DATA_DIR": str(folder / f"data-{number}"),
            }
            command = [sys.executable, "-m", "dgtp_launch", "--epochs", "1", "--out", out]
            subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=True)
            summary = json.loads((out / "summary.json").read_text())
            # The summary counts from after the launcher's imports.
            begun = (out / "summary.json").stat().st_mtime - summary["seconds_total"]
            took.append(begun - started + summary["seconds_to_first_iteration"])
    rows = [
        [name, f"{took[0]:.1f}", f"{np.median(took[1:]):.1f}"]
        for name, took in zip(("Released", "Now"), seconds.values(), strict=True)
    ]
    table("The demo's first iteration", ["", "First run, s", "Later runs, s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=Path, help="the folder of facebook-pages")
    parser.add_argument("--release", type=Path, help="a checkout of 4efc175")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.release:
            first_iteration(options.release.absolute(), Path(name))
        if options.pages:
            new_nodes(options.pages, Path(name))
