"""What a reading says of node types and relations."""

from collections.abc import Sequence

from dgtp_launch.data import names
from dgtp_launch.data.dataset import spelt
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import EdgeField, GraphTypes

_SHOWN = 8


def type_lines(types: GraphTypes, options: DataOptions, repeats: int) -> list[str]:
    """Short for any number of types: `inspect` lists them all from `types`."""
    own = [number for number, each in enumerate(types.relations) if not each.is_added]
    added = len(types.relations) - len(own)
    lines = [
        f"Node types: {_some([_node_type(types, number) for number in range(len(types.node_types))])}.",
        f"Relations: {_some([_relation(types, number) for number in own])}.",
    ]
    if added:
        lines[-1] += f" Reverses are added for {'all' if added == len(own) else added} of them."
    if repeats:
        lines.append(repeats_line(repeats, types.edge_width > 0))
    bare = [each.name for each in types.node_types if each.nodes and not each.feature_width]
    if bare and (options.edge_data or not (types.timeline and types.listed)):
        lines.append(f"Learned embeddings stand in for the features of: {names.listed(bare, _SHOWN)}.")
    if options.task != "link" and types.listed != "edges":
        return [*lines, f"Target: the nodes of the type {types.node_types[types.target_type].name}."]
    targets = [spelt(types.triple(number)) for number in types.target_relations]
    told = _some(targets) if len(targets) <= 3 else f"{len(targets):,} relations"
    return [*lines, f"Target: the {types.listed or 'links'} of {told}."]


def _node_type(types: GraphTypes, number: int) -> str:
    each = types.node_types[number]
    features = f"{each.feature_width:,} feature{'s' * (each.feature_width > 1)}"
    return f"{each.name} ({each.nodes:,}, {features if each.feature_width else 'no features'})"


def _relation(types: GraphTypes, number: int) -> str:
    each = types.relations[number]
    facts = [f"{each.edges:,}"]
    if each.reverse == number:
        facts.append("symmetric")
    elif each.reverse is not None and not types.relations[each.reverse].is_added:
        facts.append(f"the reverse of {types.relations[each.reverse].name}")
    if each.fields:
        facts.append(f"with {listed_fields(each.fields)}")
    return f"{spelt(types.triple(number))} ({', '.join(facts)})"


def listed_fields(fields: Sequence[EdgeField]) -> str:
    return names.listed(
        [each.name + (f" ({each.width:,} wide)" if each.width > 1 else "") for each in fields]
    )


def repeats_line(repeats: int, with_data: bool) -> str:
    kept = ", with the data of the first" if with_data else ""
    return f"A repeated edge counts once{kept}: {repeats:,} left out."


def _some(texts: Sequence[str]) -> str:
    if len(texts) <= _SHOWN:
        return "; ".join(texts)
    return f"{'; '.join(texts[:3])}; and {len(texts) - 3:,} more, which `dgtp-launch inspect` lists"
