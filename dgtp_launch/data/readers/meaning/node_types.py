"""The nodes of each type, with the flags that choose columns as they apply to that type."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.checks import Checker
from dgtp_launch.data.readers.meaning.choices import all_within, qualified, require_matches, within
from dgtp_launch.data.readers.meaning.fields import Account, Fields
from dgtp_launch.data.readers.meaning.nodes import GivenSplits, NodeData, not_ignored
from dgtp_launch.data.readers.meaning.roles import has_label
from dgtp_launch.data.typed.sets import NodeSet
from dgtp_launch.data.typed.targets import target_node_type
from dgtp_launch.spec.data.dataset import DataOptions, Encoding
from dgtp_launch.spec.errors import InputError


@dataclass(frozen=True)
class GivenNodes:
    fields: Fields
    ids: np.ndarray | None
    """None for the row numbers of the features."""
    taken: Sequence[str] = ()
    """The fields that the reader has used itself, such as the ids."""
    splits: Callable[[], GivenSplits] | None = None
    """From elsewhere. They are read only if the fields have none."""


def node_sets(
    given: Mapping[str, GivenNodes], types: Sequence[str], options: DataOptions, account: Account
) -> tuple[list[NodeSet], Encoding]:
    """A set for each of `given`. `types` also has those without fields. --ignore is left unchecked."""
    several = len(types) > 1 or bool(options.for_prediction and options.for_prediction.by_type)
    if several or not given:
        _check_flags(given, options)
    scoped = {name: _scoped(options, name, each.fields.names, several) for name, each in given.items()}
    target = target_node_type(
        types, [n for n in given if _is_labelled(given[n], scoped[n], options)], options
    )
    if target is not None and target not in given:
        raise InputError(f"The node type {target} has no table, and so no labels. Add one with its labels.")
    counts = Counter(column for each in given.values() for column in each.fields.names)
    sets, by_type = [], {}
    for name, each in given.items():
        own, its = Account(), scoped[name]
        if name == target:
            its = its.model_copy(update={"label": its.label or options.label})
        else:
            its = its.model_copy(update={"task": "link"})
        trained = options.for_prediction.by_type.get(name) if options.for_prediction else None
        featureless = trained == [] or (trained is None and bool(options.features) and not its.features)
        nodes = NodeData(each.fields, each.taken, its, own, featureless=featureless, with_tags=several)
        features, encoding = nodes.features(None if each.ids is None else len(each.ids))
        checker = Checker(each.fields.origin, np.arange(len(features)) if each.ids is None else each.ids)
        splits = each.splits() if each.splits and nodes.wants_splits else None
        sets.append(nodes.node_set(name, checker, features, splits))
        by_type[name] = encoding.sources
        account.lines += [_of_type(name, line) if several else line for line in own.lines]
        account.unused += [qualified(name if counts[column] > 1 else "", column) for column in own.unused]
    if several:
        return sets, Encoding(by_type={name: by_type.get(name, []) for name in types})
    return sets, Encoding(sources=next(iter(by_type.values()), []))


def _of_type(name: str, line: str) -> str:
    subject, mark, rest = line.partition(": ")
    return f"{subject} of {name}: {rest}" if " " not in subject and mark else f"{name}: {line}"


def _labels(options: DataOptions) -> list[str]:
    return [pattern for pattern in (options.label or "").split(",") if pattern.strip()]


def _check_flags(given: Mapping[str, GivenNodes], options: DataOptions) -> None:
    if options.feature_files and len(given) != 1:
        raise InputError(
            f"--features {options.feature_files[0]} has no type, and {len(given)} node types have a table "
            "whose rows it could follow. Put its numbers in a column of the type's table."
        )
    if options.for_prediction is None:
        tables = [(name, each.fields.names) for name, each in given.items()]
        require_matches("--features", [p for p in options.features if p not in options.feature_files], tables)
        is_one_name = any(within(options.label or "", name, columns) for name, columns in tables)
        require_matches("--label", [] if is_one_name else _labels(options), tables)


def _scoped(options: DataOptions, name: str, present: Sequence[str], several: bool) -> DataOptions:
    """With one type, a name that matches nothing stays, so that its error lists the choices."""

    def own(patterns: Sequence[str]) -> list[str]:
        kept = [pattern for pattern in patterns if not several or pattern in options.feature_files]
        found = (within(pattern, name, present) or (pattern in kept and pattern) for pattern in patterns)
        return [pattern for pattern in found if pattern]

    label = options.label and (within(options.label, name, present) or ",".join(own(_labels(options))))
    trained = options.for_prediction
    return options.model_copy(
        update={
            "features": own(options.features),
            "ignore": all_within(options.ignore, name, present),
            "label": label or None,
            "for_prediction": Encoding(sources=trained.of_type(name)) if trained else None,
        }
    )


def _is_labelled(nodes: GivenNodes, scoped: DataOptions, options: DataOptions) -> bool:
    if options.label:
        return scoped.label is not None
    asked = {name for pattern in scoped.features for name in names.matching(pattern, nodes.fields.names)}
    free = [name for name in not_ignored(nodes.fields.names, scoped) if name not in (*nodes.taken, *asked)]
    return has_label(nodes.fields, free)
