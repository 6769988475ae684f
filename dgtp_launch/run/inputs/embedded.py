"""Which node types learn embeddings, and how wide."""

from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.job import Job

_ALL = "all"
# Every step sends these rows both ways, so by default they do not follow a wide model.
_WIDEST_DEFAULT = 128


def learned_widths(job: Job, types: GraphTypes) -> list[int]:
    names = [each.name for each in types.node_types]
    if unknown := next((name for name in job.embed if name not in names and name.lower() != _ALL), None):
        advice = suggestion(unknown, [*names, _ALL]) if names[0] else f"Write --embed {_ALL}."
        raise InputError(f"--embed {unknown} names no node type of this graph. {advice}")
    everything = any(name not in names for name in job.embed)
    width = job.embedding_width or min(job.hidden, _WIDEST_DEFAULT)
    # Under time a row would hold a node's whole training period, and a new node would have none.
    needs_input = not (types.timeline and types.listed and job.built_in_model == "sage")
    learns = [
        everything or each.name in job.embed or (needs_input and not each.feature_width)
        for each in types.node_types
    ]
    if not any(learns) and (job.embedding_width or job.embedding_lr):
        flag = "--embedding-width" if job.embedding_width else "--embedding-lr"
        raise InputError(
            f"{flag} changes nothing, since every node has features. Leave it out, or add --embed {_ALL}."
        )
    return [width * each for each in learns]
