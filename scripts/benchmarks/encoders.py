"""Score the encoders by a linear model without the graph, on the validation rows of real tables.

Text is set against scikit-learn's TF-IDF, and scaled numbers against unscaled ones.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_union

from dgtp_launch.data.locate import source_of
from dgtp_launch.data.pipeline import read_graph
from dgtp_launch.spec.data.dataset import DataOptions


def read(table: pd.DataFrame, columns: dict[str, object], **flags: str):
    with tempfile.TemporaryDirectory() as name:
        table.assign(id=np.arange(len(table))).to_parquet(Path(name) / "nodes.parquet", index=False)
        (Path(name) / "edges.csv").write_text("source,target\n0,1\n")
        schema = {
            "node_data": [{"file_name": "nodes.parquet", "columns": columns}],
            "edge_data": [{"file_name": "edges.csv"}],
        }
        (Path(name) / "meta.yaml").write_text(yaml.safe_dump(schema))
        options, start = DataOptions(dataset=name, **flags), time.process_time()
        graph = read_graph(source_of(options), options)
        return graph, graph.feature_rows(), time.process_time() - start


def accuracy(rows, graph) -> float:
    train, valid = graph.splits["train"], graph.splits["valid"]
    model = LogisticRegression(C=5, tol=1e-3).fit(rows[train], graph.labels[train])
    return model.score(rows[valid], graph.labels[valid])


def score_text(name: str, texts: pd.Series, labels: pd.Series, widths: list[int], model: str | None) -> None:
    table = pd.DataFrame({"name": texts, "label": labels})
    cases = {"default": {}} | {f"width {each}": {"name": {"role": "text", "width": each}} for each in widths}
    cases |= {model: {"name": {"role": "text", "model": model}}} if model else {}
    for case, columns in cases.items():
        graph, rows, seconds = read(table, columns)
        blocks = [sparse.csr_matrix(each.astype(np.float32)) for each in np.array_split(rows, 16)]
        score = accuracy(sparse.vstack(blocks, "csr"), graph)
        print(f"{name}, {case}: {score:.3f}, {rows.shape[1]} features, {seconds:.1f} CPU s", flush=True)
    tfidf = make_union(TfidfVectorizer(), TfidfVectorizer(analyzer="char_wb", ngram_range=(3, 4)))
    rows = tfidf.fit_transform(texts)
    print(f"{name}, TF-IDF: {accuracy(rows, graph):.3f}, {rows.shape[1]} features", flush=True)


def score_numbers(results: pd.DataFrame) -> None:
    """Whether a driver finishes in the first ten."""
    table = results[["grid", "laps", "milliseconds", "fastestLap", "fastestLapSpeed", "number"]]
    for scale in ("off", "standard", "auto"):
        graph, rows, _ = read(table.assign(label=results.positionOrder <= 10), {}, scale=scale)
        print(f"f1, --scale {scale}: {accuracy(rows, graph):.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, help="The folder of public graphs that the tests read.")
    parser.add_argument("--widths", type=int, nargs="*", default=[])
    parser.add_argument("--model", help="A sentence model, for the pages' names.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # Unscaled numbers do not converge, which is the point.
    pages = pd.read_csv(arguments.graphs / "facebook-pages/facebook_target.csv")
    score_text("facebook-pages", pages.page_name, pages.page_type, arguments.widths, arguments.model)
    score_numbers(pd.read_csv(arguments.graphs / "f1/results.csv", na_values=r"\N"))
    genes = pd.read_parquet(arguments.graphs / "genes/genes.parquet")
    score_text("genes", genes.name, genes.gene_type, [each for each in arguments.widths if each < 1024], None)


if __name__ == "__main__":
    main()
