"""The cut and the balance that DGL's METIS and pymetis's reach, as a Markdown table. It needs both.

It exits with 1 if pymetis is more than 10% worse in either.
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np

from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.locate import source_of
from dgtp_launch.data.partition.balance import NodeWeights
from dgtp_launch.data.partition.libraries import Metis, dgl_imports, dgl_metis, pymetis_metis
from dgtp_launch.data.partition.metis import assign_parts
from dgtp_launch.data.pipeline import task_graph
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import LaunchError
from dgtp_launch.spec.progress import Progress

TOLERANCE = 1.1


@dataclass(frozen=True)
class Quality:
    cut_share: float
    imbalance: float
    """The largest part over the mean, in the worst of the things that are balanced."""


def quality(graph: Graph, parts: int, metis: Metis) -> Quality:
    assignment = assign_parts(graph, parts, metis)
    cut = assignment[graph.indices] != np.repeat(assignment, np.diff(graph.indptr))
    loads = [np.bincount(assignment, weights, parts) for weights in NodeWeights(graph)[:].T]
    return Quality(float(cut.mean()), max(float(load.max() / load.mean()) for load in loads))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", default=["synthetic:products@0.1"], help="files, or generated")
    parser.add_argument("--parts", type=int, nargs="+", default=[4])
    arguments = parser.parse_args()
    if not dgl_imports():
        parser.error("this needs DGL, which installs on Python 3.10 and 3.11")
    print("| Graph | Parts | Edges cut, DGL | Edges cut, pymetis | Imbalance, DGL | Imbalance, pymetis |")
    print(f"|---{'|---:' * 5}|", flush=True)
    worse = False
    for dataset in arguments.datasets:
        options = DataOptions(dataset=dataset)
        source = source_of(options)
        graph = task_graph(source, options, max(arguments.parts), Progress())
        for parts in arguments.parts:
            dgls, ours = (quality(graph, parts, metis) for metis in (dgl_metis, pymetis_metis))
            figures = (
                f"{dgls.cut_share:.2%} | {ours.cut_share:.2%} | {dgls.imbalance:.3f} | {ours.imbalance:.3f}"
            )
            print(f"| {source.name} | {parts} | {figures} |", flush=True)
            worse |= (
                ours.cut_share > TOLERANCE * dgls.cut_share or ours.imbalance > TOLERANCE * dgls.imbalance
            )
    return int(worse)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except LaunchError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
