"""Test scores on real graphs with both lossy flags and with neither. Needs root.

Two hosts have no cache, so rows do cross the network. Both sides take the same steps, in a fixed number.
"""

import shutil
import tempfile
from pathlib import Path
from statistics import fmean

import numpy as np

from scripts.benchmarks.harness import LOSSY, Bench, hosts_with, parser_for, table
from scripts.benchmarks.scores import MOVIES

HELD = [
    "--cache",
    "off",
    "--placement",
    "colocate",
    "--no-balance",
    "--parameter-servers",
    1,
    "--no-compress",
]
HELD += ["--fanout", "10,10", "--hidden", 64, "--lr", 0.01]
ROW_FLOWS = ("features", "embeddings", "embedding_gradients")


def as_floats(file: Path, folder: Path) -> Path:
    """Features of one byte would not be rounded, so each row is divided by its length, as is usual."""
    with np.load(file) as arrays:
        rows = arrays["feat"].astype(np.float32)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-9)
        np.savez(folder / file.name, **{**arrays, "feat": rows})
    return folder / file.name


def jobs(graphs: Path, folder: Path) -> dict[str, list[object]]:
    movies = shutil.copytree(graphs / "movielens-small", folder / "movies")
    (movies / "meta.yaml").write_text(MOVIES)
    return {
        "Cora": [as_floats(graphs / "cora.npz", folder), "--batch-size", 20, "--epochs", 15],
        "Facebook": [as_floats(graphs / "facebook.npz", folder), "--batch-size", 200, "--epochs", 2],
        "Tolokers": [graphs / "tolokers.npz", "--metric", "auc", "--batch-size", 150, "--epochs", 10],
        "MovieLens": [movies, "--task", "link", "--dropout", 0, "--batch-size", 1000, "--epochs", 3],
    }


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("graphs", type=Path, help="the folder of public graphs that the tests use")
    options, rows = parser.parse_args(), []
    with Bench(options) as bench, tempfile.TemporaryDirectory() as name:
        with hosts_with("unlimited,unlimited", Path(name, "hosts")) as bed:
            for title, job in jobs(options.graphs.absolute(), Path(name)).items():
                for seed in range(options.repeats):
                    for row, flags in {"exact": [], "lossy": LOSSY}.items():
                        words = [
                            "--dataset",
                            *job,
                            *HELD,
                            *flags,
                            "--seed",
                            seed,
                            "--data-dir",
                            f"{name}/data",
                        ]
                        bench.keep(title, row, bench.run(bed, *words, test=True))
        for title, results in bench.results.items():
            scores = [fmean(run["test_score"] for run in runs) for runs in results.values()]
            flows = [runs[0]["flows"] for runs in results.values()]
            sent = [sum(f["bytes_per_iteration"] for f in each if f["kind"] in ROW_FLOWS) for each in flows]
            rows.append(
                [
                    title,
                    results["exact"][0]["metric"],
                    *(f"{score:.4f}" for score in scores),
                    f"{scores[1] - scores[0]:+.4f}",
                    " / ".join(f"{size / 1e6:.2f}" for size in sent),
                ]
            )
    table("Test scores", ["", "Metric", "Exact", "Lossy", "Change", "MB of rows per iteration"], rows)


if __name__ == "__main__":
    main()
