"""What --target names: a node type, or the relations whose links are predicted."""

from collections.abc import Callable, Sequence

from dgtp_launch.data import names
from dgtp_launch.data.dataset import Triple, spelt
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError

_CHOICES = 50


def target_node_type(types: Sequence[str], labelled: Sequence[str], options: DataOptions) -> str | None:
    """The type whose labels and splits are to be read. None if the job needs none."""
    if not options.labels_nodes:
        return None
    if options.target is not None:
        wish = options.target.strip()
        found = [name for name in types if name == wish] or [n for n in types if n.lower() == wish.lower()]
        if len(found) != 1:
            raise InputError(
                f"--target {options.target} names no node type. For a relation's links add --task link, "
                f"or choose from: {names.listed(types, _CHOICES)}."
            )
        return found[0]
    if len(labelled) == 1 or len(types) == 1:
        return (labelled or types)[0]
    if labelled:
        raise InputError(
            f"Several node types have labels. Choose one with --target: {names.listed(labelled, _CHOICES)}."
        )
    raise InputError(
        "No node type has labels. Name the column with --label and its type with --target, or use "
        f"--edge-label, --examples or --task link. The types are: {names.listed(types, _CHOICES)}."
    )


def is_named(triple: Sequence[str], options: DataOptions, fold: Callable[[str], str] = str.lower) -> bool:
    """Whether --target is this relation's name, or its three words."""
    wish, (source, name, destination) = (options.target or "").strip(), triple
    wishes = wish, ",".join(word.strip() for word in wish.split(","))
    return not {fold(name), fold(spelt((source, name, destination)))}.isdisjoint(map(fold, wishes))


def named_relation(triples: Sequence[Triple], options: DataOptions) -> int | None:
    """Which of the user's relations --target names. None if it names none, as it need not."""
    if options.task != "link" or options.target is None:
        return None
    wish = options.target.strip()
    for fold in (str, str.lower):
        found = [i for i, each in enumerate(triples) if is_named(each, options, fold)]
        if len(found) == 1:
            return found[0]
        if found:
            choices = "; ".join(spelt(triples[i]) for i in found)
            raise InputError(f"--target {wish} names {len(found)} relations. Choose one of: {choices}.")
    more = f"; and {len(triples) - _CHOICES} more" if len(triples) > _CHOICES else ""
    raise InputError(
        f"--target {wish} names no relation of the data. Give the name, or all three words, of one of: "
        f"{'; '.join(map(spelt, triples[:_CHOICES]))}{more}."
    )


def require_reached(types: GraphTypes) -> None:
    """For a node task under --directed."""
    if not any(each.destination == types.target_type and each.edges for each in types.relations):
        raise InputError(
            f"With --directed no edge leads to the node type {types.node_types[types.target_type].name}, "
            "so the model would learn nothing from the graph. Leave out --directed, or turn a relation round."
        )
