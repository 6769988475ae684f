"""The names that people give to a graph's arrays. The first of each is ours."""

from collections.abc import Collection, Sequence
from itertools import islice

from dgtp_launch.spec.dataset import Split
from dgtp_launch.spec.errors import InputError

EDGES = ("edges", "edge_index")
FEATURES = ("feat", "features", "feats", "feature", "node_feat", "node_features", "x")
LABELS = ("label", "labels", "node_label", "node_labels", "y")
NODE_IDS = ("node_id", "node_ids", "orig_id")
_SPLIT_ENDINGS = ("", "_mask", "_idx", "_ids")
SPLIT_NAMES: dict[Split, tuple[str, ...]] = {
    "train": tuple(f"train{ending}" for ending in _SPLIT_ENDINGS),
    "valid": tuple(f"{stem}{ending}" for ending in _SPLIT_ENDINGS for stem in ("valid", "val")),
    "test": tuple(f"test{ending}" for ending in _SPLIT_ENDINGS),
}


def plain(name: str) -> str:
    return "_".join(name.lower().replace("-", " ").split())


def find(wanted: tuple[str, ...], present: Collection[str]) -> str | None:
    """The name in `present` that is the earliest of `wanted`, whatever its case and spaces."""
    by_plain_name = {plain(name): name for name in present}
    return next((by_plain_name[name] for name in wanted if name in by_plain_name), None)


def missing(wanted: Sequence[str], present: Collection[str], origin: object, noun: str) -> InputError:
    listed = ", ".join(name[:40] for name in islice(present, 12)) or "none"
    return InputError(
        f"{origin} has no {noun} named {' or '.join(wanted[:2])}. It has: {listed}. Add or rename one."
    )


def require(wanted: tuple[str, ...], present: Collection[str], origin: object, noun: str) -> str:
    if (name := find(wanted, present)) is None:
        raise missing(wanted, present, origin, noun)
    return name


def find_splits(present: Collection[str], origin: object, noun: str) -> dict[Split, str]:
    """Only the train split must be there."""
    require(SPLIT_NAMES["train"], present, origin, noun)
    return {split: name for split, wanted in SPLIT_NAMES.items() if (name := find(wanted, present))}
