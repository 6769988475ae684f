"""The cut and the balance of DGL's METIS, pymetis's and the streaming partitioner, as a Markdown table.

Node ids are shuffled first, so that their order tells nothing. It needs DGL. It exits with 1 if pymetis is
more than 10% worse than DGL in either, or if streaming cuts over 20% more than the better of the two.
"""

import argparse
import sys
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.locate import source_of
from dgtp_launch.data.partition.balance import NodeWeights
from dgtp_launch.data.partition.libraries import Metis, dgl_imports, dgl_metis, pymetis_metis
from dgtp_launch.data.partition.metis import assign_parts
from dgtp_launch.data.partition.streaming.partitioner import stream_parts
from dgtp_launch.data.pipeline import task_graph
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import LaunchError
from dgtp_launch.spec.progress import Bar, Progress

TOLERANCE, STREAMING_TOLERANCE = 1.1, 1.2


@dataclass(frozen=True)
class Quality:
    cut_share: float
    imbalance: float
    """The largest part over the mean, in the worst of the things that are balanced."""


def quality(graph: Graph, parts: int, metis: Metis) -> Quality:
    return quality_of(assign_parts(graph, parts, metis), graph, parts)


def quality_of(assignment: np.ndarray, graph: Graph, parts: int) -> Quality:
    cut = assignment[graph.indices] != np.repeat(assignment, np.diff(graph.indptr))
    loads = [np.bincount(assignment, weights, parts) for weights in NodeWeights(graph)[:].T]
    return Quality(float(cut.mean()), max(float(load.max() / load.mean()) for load in loads))


def shuffled(graph: Graph) -> Graph:
    """As far as a partitioner looks at it. Each node stays among those of its type."""
    random, starts = np.random.default_rng(0), graph.type_starts
    new = np.concatenate([start + random.permutation(stop - start) for start, stop in pairwise(starts)])
    ends = np.repeat(new, np.diff(graph.indptr)), new[graph.indices]
    matrix = sparse.csr_matrix((np.ones(graph.edges, bool), ends), (graph.nodes,) * 2)
    splits = {split: np.sort(new[nodes]) for split, nodes in graph.splits.items()}
    return replace(graph, indptr=matrix.indptr, indices=matrix.indices, relations=None, splits=splits)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", default=["synthetic:products@0.1"], help="files, or generated")
    parser.add_argument("--parts", type=int, nargs="+", default=[4])
    parser.add_argument("--label", help="for tables whose label is not found by itself")
    arguments = parser.parse_args()
    if not dgl_imports():
        parser.error("this needs DGL, which installs on Python 3.10 and 3.11")
    print("| Graph | Parts | Edges cut: DGL, pymetis, streaming | Streaming / the better | Imbalance |")
    print(f"|---{'|---:' * 4}|", flush=True)
    worse = False
    for dataset in arguments.datasets:
        options = DataOptions(dataset=dataset, label=arguments.label)
        source = source_of(options)
        graph = shuffled(task_graph(source, options, max(arguments.parts), Progress()))
        for parts in arguments.parts:
            dgls, ours = (quality(graph, parts, metis) for metis in (dgl_metis, pymetis_metis))
            streamed = quality_of(stream_parts(graph, parts, Bar()), graph, parts)
            ratio = streamed.cut_share / min(dgls.cut_share, ours.cut_share)
            cuts = ", ".join(f"{each.cut_share:.1%}" for each in (dgls, ours, streamed))
            imbalances = ", ".join(f"{each.imbalance:.2f}" for each in (dgls, ours, streamed))
            print(f"| {source.name} | {parts} | {cuts} | {ratio:.2f} | {imbalances} |", flush=True)
            worse |= ours.cut_share > TOLERANCE * dgls.cut_share or ratio > STREAMING_TOLERANCE
            worse |= ours.imbalance > TOLERANCE * dgls.imbalance
    return int(worse)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except LaunchError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
