"""The label, the features and the splits are chosen here by their names, unless those are ambiguous."""

import re

from dgtp_launch.data import names
from dgtp_launch.data.columns.base import Columns, are_names
from dgtp_launch.data.schema import Role
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError

MAX_UNASKED_CATEGORIES = 256
_FEATURE_FAMILY = re.compile(r"(node_)?feat(ure)?s?([_.]\w+|\d+)")
_NUMBERED_FEATURE = re.compile(r"(node_)?feat(ure)?s?[_.]?\d+")
_LABEL_FAMILY = re.compile(r"(label|class|target|y)s?_?\d+|(label|class|target)_\w+")
_NOT_FEATURES = (
    *(*names.ID_COLUMNS, *names.ROW_NUMBERS, "graph_id", ":ignore"),
    *(*names.LABELS, *names.LIKELY_LABELS, *names.NODE_TYPES),
)


def choose_label(columns: Columns, free: list[str], options: DataOptions) -> list[str]:
    """Several names are several targets. `free` is what has no other role yet."""
    if options.label:
        patterns = [options.label] if options.label in free else options.label.split(",")
        patterns = [pattern for pattern in patterns if pattern.strip()] or [options.label]
        if options.for_prediction is not None:
            return [name for pattern in patterns for name in names.matching(pattern, free)]
        return columns.chosen(patterns, "--label", free)
    if not options.labels_nodes:
        return []
    asked = {name for pattern in options.features for name in names.matching(pattern, free)}
    passed_over = ""
    for name in names.find_all(names.LABELS, free):
        if columns.kind(name) != "text" or not are_names(*columns.variety(name)):
            return [name]
        passed_over = f": {name} holds names, not classes"
    likely = [name for name in names.find_all(names.LIKELY_LABELS, free) if name not in asked]
    if (y := names.find(["y"], likely)) and _has_coordinates(columns, free):
        likely.remove(y)
        passed_over = f": {y} may be a coordinate, as it stands beside x"
    if len(likely) > 1:
        raise InputError(
            f"{columns.origin} has {'two' if len(likely) == 2 else 'several'} {columns.noun}s that could be "
            f"the label: {' and '.join(likely)}. Choose with --label {likely[0]}."
        )
    types = [name for name in names.find_all(names.NODE_TYPES, free) if columns.variety(name, 1)[0] > 1]
    if found := likely or types[:1]:
        return found
    raise InputError(
        f"{columns.origin} has no {columns.noun} that is plainly the label{passed_over}. It has: "
        f"{names.listed(columns.names, 12)}. Choose with --label NAME, or use --task link, which needs none."
    )


def has_label(columns: Columns, free: list[str]) -> bool:
    """Whether `choose_label` has something to choose from, by its name."""
    plain = names.find_all(names.LABELS, free)
    if any(columns.kind(name) != "text" or not are_names(*columns.variety(name)) for name in plain):
        return True
    likely = names.find_all(names.LIKELY_LABELS, free)
    return any(names.plain(name) != "y" or not _has_coordinates(columns, free) for name in likely)


def _has_coordinates(columns: Columns, free: list[str]) -> bool:
    """Whether `x` is one number per node, and is not all that there is to learn from."""
    x = names.find(["x"], free)
    others = [name for name in free if names.plain(name) not in ("x", "y") and not names.is_split(name)]
    if not columns.is_table:
        others = names.find_all(names.FEATURES, others)
    return x is not None and columns.kind(x) == "number" and any(columns.kind(n) != "text" for n in others)


def choose_features(columns: Columns, free: list[str], with_tags: bool) -> list[str]:
    """Empty where the nodes have none."""
    numbered = [name for name in free if _NUMBERED_FEATURE.fullmatch(names.plain(name))]
    if name := names.find(names.FEATURES, free):
        if numbered and columns.kind(name) != "list":
            raise InputError(
                f"{columns.origin} has both {name} and {names.listed(numbered, 2)}, and either could be "
                "the features. Choose with --features."
            )
        return [name]
    for name in names.find_all(names.MATRIX_FEATURES, free):
        if columns.kind(name) == "list" or not columns.is_table:
            return [name]
    found = [name for name in free if _FEATURE_FAMILY.fullmatch(names.plain(name))]
    if columns.is_table and len(found) < 2:
        found = _all_the_rest(columns, free)
    return [name for name in found if _is_usable(columns, name, with_tags)]


def other_candidates(columns: Columns, free: list[str], chosen: list[str]) -> list[str]:
    """The columns beside the `chosen` features that give nothing away by their names."""
    return [name for name in _all_the_rest(columns, free) if name not in chosen]


def are_the_named_features(columns: Columns, chosen: list[str]) -> bool:
    """Whether the table's own names say that these, and no others, are its features."""
    if len(chosen) != 1:
        return bool(chosen) and all(map(is_named_as_feature, chosen))
    name = names.plain(chosen[0])
    return name in names.FEATURES or (name in names.MATRIX_FEATURES and columns.kind(chosen[0]) == "list")


def is_named_as_feature(name: str) -> bool:
    return names.plain(name) in names.FEATURES or bool(_FEATURE_FAMILY.fullmatch(names.plain(name)))


def choose_splits(columns: Columns, free: list[str]) -> dict[str, Role]:
    """A mask or a list of ids for each split, or else one column that names each row's split."""
    masks: dict[str, Role] = {
        name: split for split, name in names.by_split(names.NODE_SPLIT_FORMS, free).items()
    }
    if "train" in masks.values():
        return masks
    if name := names.find(names.SPLIT_COLUMNS, free):
        return {name: "split"}
    for name in names.find_all(names.LIKELY_SPLIT_COLUMNS, free):
        pieces = (
            columns.pieces([name]) if columns.kind(name) == "text" and columns.variety(name, 8)[0] < 8 else ()
        )
        if any(piece.words(name).among(names.SPLIT_WORDS["train"]).any() for piece in pieces):
            return {name: "split"}
    return masks


def passed_over(columns: Columns, free: list[str]) -> list[str]:
    """For nodes without features: what might have been meant as such. A matrix surely was."""
    rest = _all_the_rest(columns, free)
    if columns.is_table:
        return rest
    rest = [name for name in rest if not _is_about_edges(name)]
    if matrices := [name for name in rest if columns.kind(name) == "list"]:
        raise InputError(
            f"{columns.origin} has no {columns.noun} named feat or features. It has: "
            f"{names.listed(columns.names, 12)}. Name them with --features {matrices[0]}, or learn "
            f"embeddings in their place with --ignore {','.join(matrices)}."
        )
    return rest


def _is_about_edges(name: str) -> bool:
    plain = names.plain(name)
    is_split = names.by_split((*names.LINK_FORMS, *names.NEGATIVE_FORMS), [name])
    return bool(is_split) or "edge" in plain or plain in (*names.ADJACENCY, "num_nodes", "weight", "weights")


def _all_the_rest(columns: Columns, free: list[str]) -> list[str]:
    """What looks like a label, a split or an id would give the answer away."""
    coordinate = names.find(["x"], free) and names.find(["y"], free)
    has_label = names.find((*names.LABELS, *names.LIKELY_LABELS[:-1]), columns.names)

    def gives_away(name: str) -> bool:
        plain = names.plain(name)
        return plain in _NOT_FEATURES or bool(_LABEL_FAMILY.fullmatch(plain)) or names.is_split(name)

    return [name for name in free if (name == coordinate and has_label) or not gives_away(name)]


def _is_usable(columns: Columns, name: str, with_tags: bool) -> bool:
    if (kind := columns.kind(name)) != "text":
        return kind in ("number", "list")
    different, rows = columns.variety(name, MAX_UNASKED_CATEGORIES)
    if with_tags and (tags := columns.tags(name, MAX_UNASKED_CATEGORIES)):
        different, rows = tags, rows if different <= MAX_UNASKED_CATEGORIES else columns.variety(name)[1]
    return 1 < different <= MAX_UNASKED_CATEGORIES and not are_names(different, rows)
