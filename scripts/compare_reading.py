"""Check that real graphs of every form are read, and begin to train, as they do under an earlier commit.

Each case is partitioned by both, in one part, and every array's checksum is compared. With --losses both also
train for an epoch, which takes some minutes.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from dgtp_launch.spec.data.dataset import Encoding

REPOSITORY = Path(__file__).parents[1]
TRAINING = ["--workers", "1", "--epochs", "1", "--hidden", "16", "--fanout", "3,3", "--placement", "colocate"]
TRAINING += ["--batch-size", "4096", "--skip-test", "--shaping", "off"]


def write_cora(graphs: Path, folder: Path) -> None:
    """In the forms that it is not published in."""
    import dgl
    import torch

    cora = np.load(graphs / "cora.npz")
    edges, random = (
        cora["edges"].reshape(-1, 2) if cora["edges"].shape[1] == 2 else cora["edges"].T,
        np.random.default_rng(0),
    )
    ids = np.char.add("p", random.permutation(len(cora["label"])).astype(str))
    words = pd.DataFrame(cora["feat"][:, :200]).add_prefix("word_")
    nodes = pd.concat(
        [pd.DataFrame({"id": ids, "label": np.char.add("topic ", cora["label"].astype(str))}), words], axis=1
    )
    links = pd.DataFrame({"source": ids[edges[:, 0]], "target": ids[edges[:, 1]]})
    for name, table in {"nodes": nodes, "edges": links}.items():
        table.to_csv(folder / f"{name}.csv.gz", index=False)
        table.to_parquet(folder / f"{name}.parquet", index=False)
    np.save(folder / "features.npy", cora["feat"])
    graph = dgl.graph(tuple(torch.from_numpy(edges.T.astype(np.int64))), num_nodes=len(ids))
    graph.ndata.update({name: torch.from_numpy(cora[name]) for name in ("feat", "label")})
    dgl.save_graphs(str(folder / "cora.bin"), [graph])
    with tarfile.open(graphs / "cora-dgl21.tar.xz") as archive:
        archive.extractall(folder / "parts", filter="data")


def cases(graphs: Path, folder: Path) -> dict[str, list[object]]:
    write_cora(graphs, folder)
    movies = shutil.copytree(graphs / "movielens-small", folder / "movies")
    (movies / "meta.yaml").write_text(
        "node_data: [{file_name: movies.csv, ntype: movie}]\n"
        "edge_data: [{file_name: ratings.csv, etype: [user, rates, movie]}]\n"
    )
    link, partition = ["--task", "link"], next((folder / "parts").rglob("*.json"))

    def tables(ending: str) -> list[object]:
        return ["--nodes", folder / f"nodes.{ending}", "--edges", folder / f"edges.{ending}"]

    return {
        **{
            name: ["--dataset", graphs / f"{name}.npz"]
            for name in ("cora", "citeseer", "facebook", "tolokers")
        },
        "chameleon, regression": ["--dataset", graphs / "chameleon.npz", "--task", "regress"],
        "cora, links": ["--dataset", graphs / "cora.npz", *link, "--self-loops"],
        "cora, CSV": tables("csv.gz"),
        "cora, Parquet and .npy": [*tables("parquet"), "--features", folder / "features.npy", "--directed"],
        "cora, DGL's graph": ["--dataset", folder / "cora.bin"],
        "cora, DGL's partition": ["--dataset", partition],
        "cora, DGL's partition, links": ["--dataset", partition, *link],
        "cora, DGL's partition, self-loops": ["--dataset", partition, "--self-loops"],
        "bitcoin-otc": ["--edges", graphs / "bitcoin-otc.csv", *link, "--relation", "none", "--directed"],
        "codex-s": ["--dataset", graphs / "codex-s", *link],
        "movielens": ["--dataset", movies, *link],
        "genes": ["--dataset", graphs / "genes", "--label", "gene_type"],
        "demo": [],
        "synthetic:mag": ["--dataset", "synthetic:mag@0.002"],
    }


def results(code: Path, flags: list[object], folder: Path, with_losses: bool) -> dict[str, object]:
    def launch(*arguments: object) -> str:
        command = [
            sys.executable,
            "-m",
            "dgtp_launch",
            *arguments,
            *flags,
            "--parts",
            1,
            "--data-dir",
            folder,
        ]
        environment = os.environ | {"PYTHONPATH": str(code)}
        done = subprocess.run(
            list(map(str, command)), capture_output=True, text=True, cwd=code, env=environment
        )
        return done.stdout if done.returncode == 0 else sys.exit(done.stderr)

    made = Path(launch("partition").splitlines()[0].removeprefix("Partition: "))
    manifest = json.loads((made / "partition.json").read_text())
    found = manifest["files"] | {key: manifest[key] for key in ("symmetric", "classes", "split_sizes")}
    found["class_labels"] = manifest["reading"]["class_labels"]
    found["encoding"] = Encoding.model_validate(manifest["reading"]["encoding"])
    if with_losses:
        launch(*TRAINING, "--out", folder / "run")
        records = map(json.loads, (folder / "run/metrics.jsonl").read_text().splitlines())
        found["losses"] = [each["loss"] for each in records if "step" in each][:5]
    shutil.rmtree(folder)
    return found


def _as_released(code: Path) -> list[str]:
    """The flags that turn off scaling and text, for a commit that has those."""
    return (
        ["--scale", "off", "--text", "off"] if (code / "dgtp_launch/data/encoders/text.py").exists() else []
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="The folder of public graphs that the tests read.")
    parser.add_argument("--commit", default="4efc175")
    parser.add_argument("--losses", action="store_true")
    parser.add_argument("--only", default="", help="Only the cases with this in their name.")
    arguments, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as name:
        (earlier := (folder := Path(name)) / "earlier").mkdir()
        archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=REPOSITORY)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for case, flags in cases(arguments.graphs.absolute(), folder).items():
            if arguments.only in case:
                before, now = (
                    results(code, [*flags, *_as_released(code)], folder / "data", arguments.losses)
                    for code in (earlier, REPOSITORY)
                )
                different = [key for key in before | now if before.get(key) != now.get(key)]
                print(
                    f"{case}: {'differs in ' + ', '.join(different) if different else 'the same'}",
                    now.get("losses", ""),
                    flush=True,
                )
                failed |= bool(different)
    sys.exit(failed)


if __name__ == "__main__":
    main()
