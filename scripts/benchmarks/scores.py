"""Test scores with no flags but the data's, the label, the task and the metric, beside their baselines."""

import argparse
import shutil
import tempfile
from pathlib import Path
from statistics import fmean

import pandas as pd

from dgtp_launch import api
from scripts.benchmarks.commands import log
from scripts.benchmarks.harness import table

MOVIES = """node_data:
- {file_name: movies.csv, ntype: movie, node_id_field: movieId}
edge_data:
- {file_name: ratings.csv, etype: [user, rates, movie], src_id_field: userId, dst_id_field: movieId}
"""
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


def jobs(graphs: Path, folder: Path) -> dict[str, dict[str, object]]:
    """`folder` gets the copies that need a schema or a derived label."""
    movies, races = (shutil.copytree(graphs / name, folder / name) for name in ("movielens-small", "f1"))
    (movies / "meta.yaml").write_text(MOVIES)
    shutil.copy(Path(__file__).parents[2] / "examples/f1/meta.yaml", races)
    ratings = pd.read_csv(graphs / "bitcoin-otc.csv")
    ratings.assign(negative=ratings.pop("weight") < 0).to_csv(folder / "signs.csv", index=False)
    files = {"nodes": "facebook_target.csv", "edges": "facebook_edges.csv"}
    pages = {key: graphs / "facebook-pages" / file for key, file in files.items()} | {"label": "page_type"}
    signs = {
        "edges": folder / "signs.csv",
        "edge_label": "negative",
        "time": "timestamp",
        "past_labels": True,
    }
    return {
        "cora": {"dataset": graphs / "cora.npz"},
        "citeseer": {"dataset": graphs / "citeseer.npz"},
        "chameleon": {"dataset": graphs / "chameleon.npz", "task": "regress"},
        "pages": pages,
        "pages-minilm": pages | {"text": MINILM},
        "genes": {"dataset": graphs / "genes", "label": "gene_type"},
        "bitcoin-links": {"edges": graphs / "bitcoin-otc.csv", "task": "link"},
        "movielens-top": {"dataset": movies, "task": "link", "metric": "recall@10"},
        "bitcoin-signs": signs | {"metric": "auc"},
        "movielens-ratings": {"dataset": movies, "edge_label": "rating", "task": "regress", "metric": "rmse"},
        "f1": {"dataset": races, "examples": races / "driver_top3.csv", "metric": "auc"},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs that the tests use")
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--seeds", type=int, default=3)
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        every = jobs(options.graphs.absolute(), Path(name))
        for job in options.names or every:
            runs = []
            for seed in range(options.seeds):
                runs.append(run := api.launch(**every[job], seed=seed, out=f"{name}/run"))
                shutil.rmtree(run.folder)
                log(f"{job}, seed {seed}: {run.test_score:.4f} in {run.seconds_total:.0f} s, {run.baselines}")
            scores = [run.test_score for run in runs]
            spread = f"{fmean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"
            baselines = ", ".join(f"{key} {score:.3f}" for key, score in runs[0].baselines.items())
            rows.append(
                [job, runs[0].metric, spread, baselines, f"{max(run.seconds_total for run in runs):.0f}"]
            )
    table("Test scores", ["Job", "Metric", "Mean", "Baselines", "Longest run, s"], rows)


if __name__ == "__main__":
    main()
