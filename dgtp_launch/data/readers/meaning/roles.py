"""Choosing the label and the features by their names, or refusing where two choices are plausible."""

import re

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import Fields, are_names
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


def needs_labels(options: DataOptions) -> bool:
    return options.task != "link" and options.for_prediction is None


def choose_label(fields: Fields, free: list[str], options: DataOptions) -> list[str]:
    """Several names are several targets. `free` is what has no other role yet."""
    if options.label:
        patterns = [options.label] if options.label in free else options.label.split(",")
        patterns = [pattern for pattern in patterns if pattern.strip()] or [options.label]
        if options.for_prediction is not None:
            return [name for pattern in patterns for name in names.matching(pattern, free)]
        return fields.chosen(patterns, "--label", free)
    if not needs_labels(options):
        return []
    asked = {name for pattern in options.features for name in names.matching(pattern, free)}
    passed_over = ""
    for name in names.find_all(names.LABELS, free):
        if fields.kind(name) != "text" or not are_names(*fields.variety(name)):
            return [name]
        passed_over = f": {name} holds names, not classes"
    likely = [name for name in names.find_all(names.LIKELY_LABELS, free) if name not in asked]
    if (y := names.find(["y"], likely)) and _has_coordinates(fields, free):
        likely.remove(y)
        passed_over = f": {y} may be a coordinate, as it stands beside x"
    if len(likely) > 1:
        raise InputError(
            f"{fields.origin} has {'two' if len(likely) == 2 else 'several'} {fields.noun}s that could be "
            f"the label: {' and '.join(likely)}. Choose with --label {likely[0]}."
        )
    types = [name for name in names.find_all(names.NODE_TYPES, free) if fields.variety(name)[0] > 1]
    if found := likely or types[:1]:
        return found
    raise InputError(
        f"{fields.origin} has no {fields.noun} that is plainly the label{passed_over}. It has: "
        f"{names.listed(fields.names, 12)}. Choose with --label NAME, or use --task link, which needs none."
    )


def has_label(fields: Fields, free: list[str]) -> bool:
    """Whether `choose_label` has something to choose from, by its name."""
    plain = names.find_all(names.LABELS, free)
    if any(fields.kind(name) != "text" or not are_names(*fields.variety(name)) for name in plain):
        return True
    likely = names.find_all(names.LIKELY_LABELS, free)
    return any(names.plain(name) != "y" or not _has_coordinates(fields, free) for name in likely)


def _has_coordinates(fields: Fields, free: list[str]) -> bool:
    """Whether `x` is one number per node, and is not all that there is to learn from."""
    x = names.find(["x"], free)
    others = [name for name in free if names.plain(name) not in ("x", "y") and not names.is_split(name)]
    if not fields.is_table:
        others = names.find_all(names.FEATURES, others)
    return x is not None and fields.kind(x) == "number" and any(fields.kind(n) != "text" for n in others)


def choose_features(fields: Fields, free: list[str], options: DataOptions, with_tags: bool) -> list[str]:
    """Without any .npy files that --features names. Empty where the nodes have none."""
    if options.features:
        patterns = [pattern.strip() for pattern in options.features if pattern not in options.feature_files]
        return fields.chosen(patterns, "--features", free)
    numbered = [name for name in free if _NUMBERED_FEATURE.fullmatch(names.plain(name))]
    if name := names.find(names.FEATURES, free):
        if numbered and fields.kind(name) != "list":
            raise InputError(
                f"{fields.origin} has both {name} and {names.listed(numbered, 2)}, and either could be "
                "the features. Choose with --features."
            )
        return [name]
    for name in names.find_all(names.MATRIX_FEATURES, free):
        if fields.kind(name) == "list" or not fields.is_table:
            return [name]
    found = [name for name in free if _FEATURE_FAMILY.fullmatch(names.plain(name))]
    if fields.is_table and len(found) < 2:
        found = _all_the_rest(fields, free)
    return [name for name in found if _is_usable(fields, name, with_tags)]


def passed_over(fields: Fields, free: list[str]) -> list[str]:
    """For nodes without features: what might have been meant as such. A matrix surely was."""
    rest = _all_the_rest(fields, free)
    if fields.is_table:
        return rest
    rest = [name for name in rest if not _is_about_edges(name)]
    if matrices := [name for name in rest if fields.kind(name) == "list"]:
        raise InputError(
            f"{fields.origin} has no {fields.noun} named feat or features. It has: "
            f"{names.listed(fields.names, 12)}. Name them with --features {matrices[0]}, or learn "
            f"embeddings in their place with --ignore {','.join(matrices)}."
        )
    return rest


def _is_about_edges(name: str) -> bool:
    plain = names.plain(name)
    is_split = names.by_split((*names.LINK_FORMS, *names.NEGATIVE_FORMS), [name])
    return bool(is_split) or "edge" in plain or plain in (*names.ADJACENCY, "num_nodes", "weight", "weights")


def _all_the_rest(fields: Fields, free: list[str]) -> list[str]:
    """What looks like a label, a split or an id would give the answer away."""
    coordinate = names.find(["x"], free) and names.find(["y"], free)
    has_label = names.find((*names.LABELS, *names.LIKELY_LABELS[:-1]), fields.names)

    def gives_away(name: str) -> bool:
        plain = names.plain(name)
        return plain in _NOT_FEATURES or bool(_LABEL_FAMILY.fullmatch(plain)) or names.is_split(name)

    return [name for name in free if (name == coordinate and has_label) or not gives_away(name)]


def _is_usable(fields: Fields, name: str, with_tags: bool) -> bool:
    if (kind := fields.kind(name)) != "text":
        return kind in ("number", "list")
    different, rows = fields.variety(name)
    different = (with_tags and fields.tags(name)) or different
    return 1 < different <= MAX_UNASKED_CATEGORIES and not are_names(different, rows)
