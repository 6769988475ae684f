"""The `softmax` and `bpr` losses, which set each link against negatives that its whole step shares.

A step draws one pool of nodes for each type, from its key alone. Every worker therefore has the same pools,
and a link's loss does not depend on who else is in its piece of the batch. A pool costs its nodes' outputs
once, and then one matrix product, where a negative of `bce` costs a node for each link.
"""

from typing import TYPE_CHECKING

from dgtp_launch.spec.data.types import GraphTypes

if TYPE_CHECKING:
    from torch import Tensor

    from dgtp_launch.learning.models.base import Model


def pool_name(node_type: int) -> str:
    return f"pool{node_type}"


def ranking_loss(
    kind: str, model: "Model", outputs: "Tensor", targets: "dict[str, Tensor]", types: GraphTypes
) -> "Tensor":
    """The mean over the links and both their ends. Replacing only one would leave the scores of
    different sources without a common level, which AUC needs.

    `targets` has the "pairs", sorted by relation, and the pools. They name rows of `outputs`.
    """
    import torch

    pairs, is_typed = targets["pairs"], len(types.relations) > 1
    sources, destinations = (outputs.index_select(0, each) for each in pairs.T[:2])
    true = model.decode(sources, destinations, pairs[:, 2] if is_typed else None)
    relations, counts = [0], [len(pairs)]
    if is_typed:
        relations, counts = (each.tolist() for each in pairs[:, 2].unique_consecutive(return_counts=True))
    pooled = {name: outputs.index_select(0, pool) for name, pool in targets.items() if name != "pairs"}
    losses = []
    for end in (0, 1):
        names = [
            pool_name(getattr(types.relations[each], ("source", "destination")[end])) for each in relations
        ]
        scores, is_own = [], []
        kept = (sources if end else destinations).split(counts)
        for relation, name, rows, own in zip(relations, names, kept, pairs.split(counts), strict=True):
            which, pool = relation if is_typed else None, targets[name]
            scores.append(
                model.decode_all(rows, pooled[name], which)
                if end
                else model.decode_all(pooled[name], rows, which).T
            )
            is_own.append((pool == own[:, :1]) | (pool == own[:, 1:2]))
        # A link's own ends may be in the pool, and are no negatives of it.
        losses.append(_LOSSES[kind](torch.cat(scores) - true[:, None], torch.cat(is_own)))
    return torch.cat(losses).mean()


def _softmax(leads: "Tensor", is_own: "Tensor") -> "Tensor":
    """For each link. `leads` are by how much its negatives outscore it."""
    from torch.nn import functional

    return functional.pad(leads.masked_fill(is_own, -float("inf")), (1, 0)).logsumexp(1)


def _bpr(leads: "Tensor", is_own: "Tensor") -> "Tensor":
    from torch.nn import functional

    return functional.softplus(leads).masked_fill(is_own, 0).sum(1) / (~is_own).sum(1).clamp(min=1)


_LOSSES = {"softmax": _softmax, "bpr": _bpr}
