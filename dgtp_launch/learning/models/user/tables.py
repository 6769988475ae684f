"""Giving a model that was written for the whole graph its tables of nodes in the order of the batch.

Such a model takes row i of a table for node i. In a batch, that holds only once the rows are gathered.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import Tensor, nn

from dgtp_launch.learning.models.base import Inputs
from dgtp_launch.learning.models.user.calls.base import Call


@contextmanager
def rows_in_batch_order(call: Call, tables: dict[str, int | None], inputs: Inputs) -> Iterator[None]:
    with ExitStack() as undo:
        for name, node_type in tables.items():
            path, _, attribute = name.rpartition(".")
            owner = call.module.get_submodule(path)
            # A module takes no plain tensor for a parameter, except this way, as torch.func does it too.
            tensors: dict[str, Any] = owner._parameters if attribute in owner._parameters else owner._buffers
            undo.callback(tensors.__setitem__, attribute, tensors[attribute])
            tensors[attribute] = tensors[attribute].index_select(0, _ids(call, node_type, inputs))
        yield


def _ids(call: Call, node_type: int | None, inputs: Inputs) -> Tensor:
    ranks = inputs.node_arrays["ranks"]
    ids = call.view.all_ids(inputs) if node_type is None else ranks[inputs.node_arrays["types"] == node_type]
    assert ids is not None
    return ids.long()


def possible_tables(call: Call) -> dict[str, int | None]:
    """The tensors that have a row for each node of the graph, or of one type, with that type."""
    spec, found = call.view.spec, {}
    counts: dict[int | None, int] = {None: spec.nodes}
    if call.is_typed:
        counts = {kind: each.nodes for kind, each in enumerate(spec.types.node_types)}
    for name, tensor in (*call.module.named_parameters(), *call.module.named_buffers()):
        owner = call.module.get_submodule(name.rpartition(".")[0])
        is_embedding = isinstance(owner, nn.Embedding)
        if not tensor.ndim or tensor.is_sparse or (is_embedding and _treats_rows_apart(owner)):
            continue
        exact = [kind for kind, count in counts.items() if len(tensor) == count]
        roomy = [kind for kind, count in counts.items() if is_embedding and len(tensor) >= count]
        named = [
            kind for kind in exact + roomy if kind is not None and call.view.names[kind] in name.split(".")
        ]
        if len(kinds := set(named or exact or roomy)) == 1:
            found[name] = kinds.pop()
    return found


def _treats_rows_apart(embedding: Any) -> bool:
    """These options would act on the gathered copy, and not on the table."""
    return embedding.padding_idx is not None or embedding.max_norm is not None or embedding.sparse
