"""Which nodes learn embeddings, and how wide, follows what the graph can tell of them."""

from dgtp_launch.run.defaults.choices import Choices
from dgtp_launch.run.inputs.embedded import learned_widths

# With the optimiser's state, this many take 200 MB.
_CHEAP_VALUES = 1 << 24
_VALUES_PER_EDGE, _NARROWEST = 2, 8


def choose_inputs(choices: Choices) -> None:
    _narrow_rows_of_leaves(choices)


def _narrow_rows_of_leaves(choices: Choices) -> None:
    """A row is learned from its node's edges, so a node with few of them cannot fill a wide one."""
    types = choices.partition.types
    widths = learned_widths(choices.job, types)
    rows = sum(each.nodes for each, width in zip(types.node_types, widths, strict=True) if width)
    # A --hidden that the user gave sets this width too.
    if rows * max(widths) <= _CHEAP_VALUES or not choices.is_open("hidden"):
        return
    degree = sum(each.edges for each in types.relations if widths[each.source]) / rows
    useful = max(_NARROWEST, _VALUES_PER_EDGE * degree, _CHEAP_VALUES / rows / 2)
    if (width := 1 << int(useful).bit_length() - 1) < max(widths):
        choices.choose(f"for {rows:,} learned rows with {degree:.1f} edges each", embedding_width=width)
