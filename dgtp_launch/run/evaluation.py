"""Whether validation, the test and predictions see every neighbour, and by which method."""

from collections import Counter
from typing import NamedTuple

from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.data.dataset import Split
from dgtp_launch.spec.leg import InferenceMethod

# A model may keep several rows of the hidden width for each edge, as attention does.
_WHOLE_GRAPH_SHARE_OF_MEMORY, _WHOLE_GRAPH_SHARE_IF_ASKED = 1 / 8, 1 / 2
_FULL_TEST_SHARE_OF_GRAPH = 0.1
# Validation is this large only where each edge is ranked against very many others.
_FULL_VALIDATION_SHARE_OF_GRAPH = 20

METHODS: dict[InferenceMethod, str] = {
    "layers": "every neighbour, layer by layer",
    "whole": "every neighbour, on the whole graph at once",
    "sampled": "sampled neighbours",
}


class Evaluation(NamedTuple):
    valid: InferenceMethod
    test: InferenceMethod


def best_method(setup: Setup) -> InferenceMethod:
    if setup.partition.types.timeline:  # Each example has the graph of its own time.
        return "sampled"
    if setup.traits.layerwise:
        return "layers"
    partition, model = setup.partition, setup.model
    width = max(model.hidden, model.out_width)
    # PyG's layers may gather an input row for each edge before they narrow it.
    edge_width = max(model.in_width, width) if setup.traits.expands_once else width
    needed_bytes = 4 * (partition.nodes * (model.in_width + width) + partition.edges * edge_width)
    share = _WHOLE_GRAPH_SHARE_IF_ASKED if setup.job.evaluation == "full" else _WHOLE_GRAPH_SHARE_OF_MEMORY
    parts_by_host = Counter(setup.store_hosts).items()
    fits = all(
        parts * needed_bytes <= share * setup.hosts[host].memory_bytes for host, parts in parts_by_host
    )
    return "whole" if fits else "sampled"


def is_for_workers(setup: Setup, method: InferenceMethod) -> bool:
    """Whether an evaluation can go batch by batch, like training. Any other takes predictors."""
    return method == "sampled" and not setup.objective.ranks_among_all


def evaluation_of(setup: Setup) -> Evaluation:
    asked, best = setup.job.evaluation, best_method(setup)

    def method(split: Split, share_of_graph: float) -> InferenceMethod:
        """A full pass costs the same for any split, so it pays only for a large one."""
        is_large = setup.schedule.examples[split] > share_of_graph * setup.partition.nodes
        wanted = asked == "full" or (asked == "auto" and (is_large or setup.objective.ranks_among_all))
        wanted &= not setup.partition.types.listed
        return best if wanted and setup.schedule.examples[split] else "sampled"

    return Evaluation(
        method("valid", _FULL_VALIDATION_SHARE_OF_GRAPH), method("test", _FULL_TEST_SHARE_OF_GRAPH)
    )
