"""The splits that a data set gives, as masks, ids or a column; or a random one."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.meaning.fields import Fields, Words
from dgtp_launch.spec.data.dataset import SPLITS, Split
from dgtp_launch.spec.errors import InputError

DEFAULT_SHARES = (0.6, 0.2, 0.2)
# Not --seed, so that runs with different seeds are scored on the same nodes.
_SEED = 0
_TRUE = ("true", "t", "yes", "y", "1", "1.0")
_FALSE = ("false", "f", "no", "n", "0", "0.0", "")
_IN_NO_SPLIT = (*names.NO_LABEL, "unused", "unassigned", "other", "predict", "ignore")


def split_fields(fields: Fields, free: list[str]) -> list[str]:
    """A mask or a list of ids for each split, or else one column that names each row's split."""
    masks = names.by_split(names.NODE_SPLIT_FORMS, free)
    if "train" in masks:
        return list(masks.values())
    if name := names.find(names.SPLIT_COLUMNS, free):
        return [name]
    for name in names.find_all(names.LIKELY_SPLIT_COLUMNS, free):
        few_texts = fields.kind(name) == "text" and fields.variety(name)[0] < 8
        if few_texts and fields.words(name).among(names.SPLIT_WORDS["train"]).any():
            return [name]
    return list(masks.values())


def read_splits(fields: Fields, chosen: list[str], rows: int) -> tuple[dict[Split, np.ndarray], str]:
    """Masks or ids, and where they came from."""
    masks = names.by_split(names.NODE_SPLIT_FORMS, chosen)
    if not masks:
        return _by_column(fields, chosen[0], rows)
    given, origin = {}, f"from {names.listed(chosen)}"
    for split, name in masks.items():
        values = fields.values(name)
        if isinstance(values, Words):
            values = flags(fields, name, values) if fields.is_table else np.array(values.words)[values.codes]
        elif values.ndim == 2 and rows in values.shape and min(values.shape) > 1 and _is_mask(values):
            stack = values.T if len(values) == rows else values
            values, origin = (
                stack[0] == 1,
                f"from the first of the {len(stack)} splits in {names.listed(chosen)}",
            )
        elif fields.is_table:
            values = flags(fields, name, values)
        given[split] = values
    return given, origin


def _is_mask(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def flags(fields: Fields, name: str, values: np.ndarray | Words) -> np.ndarray:
    """A column of yes and no, in any spelling. An empty cell is no."""
    if isinstance(values, Words):
        true, false = values.among(_TRUE), values.among(_FALSE)
    else:
        true, false = values == 1, (values == 0) | np.isnan(values)
    if not (true | false).all():
        row = int(np.argwhere(~(true | false))[0, 0])
        cell = repr(values.at(row)) if isinstance(values, Words) else values[row]
        raise fields.error(
            f"{name} is {cell}. Write True or False, or use --ignore {name} if it is no split.", row
        )
    return true


def _by_column(fields: Fields, name: str, rows: int) -> tuple[dict[Split, np.ndarray], str]:
    values = fields.values(name)
    fix = f"Write train, valid or test, or nothing; or leave it out with --ignore {name}."
    if (values.codes if isinstance(values, Words) else values).shape != (rows,):
        raise fields.error(f"{name} does not hold one value per row. {fix}")
    if not isinstance(values, Words):
        if np.unique(values[values >= 0]).tolist() != [0, 1, 2]:
            raise fields.error(f"{name} holds numbers other than 0, 1 and 2 for the three splits. {fix}")
        masks = {split: values == number for number, split in enumerate(SPLITS)}
        return masks, f"from {name}, where 0 is train, 1 valid and 2 test"
    masks = {split: values.among(names.SPLIT_WORDS[split]) for split in SPLITS}
    known = np.logical_or.reduce([*masks.values(), values.among(_IN_NO_SPLIT)])
    if not known.all():
        row = int(known.argmin())
        raise fields.error(f"{name} is {values.at(row)!r}. {fix}", row)
    return masks, f"from {name}"


def random_split(labelled: np.ndarray, shares: Sequence[float] | None) -> tuple[dict[Split, np.ndarray], str]:
    """Of the nodes in `labelled`, with how it was made."""
    chosen = shares or DEFAULT_SHARES
    written = ",".join(f"{share:g}" for share in chosen)
    ends = np.rint(np.cumsum(chosen) * len(labelled)).astype(int)
    if ends[0] == 0:
        raise InputError(
            f"A split of {written} leaves none of the {len(labelled):,} labelled nodes for training. "
            "Label more nodes, or raise the first share of --split."
        )
    # NumPy keeps this generator's stream the same in every version.
    pieces = np.split(np.random.RandomState(_SEED).permutation(labelled), ends)
    members = {split: np.sort(piece) for split, piece in zip(SPLITS, pieces, strict=False)}
    if shares:
        return members, f"at random by --split {written}"
    return members, f"at random: the data has none, so --split {written} applies"


def split_line(members: dict[Split, np.ndarray], origin: str, noun: str = "nodes") -> str:
    train, valid, test = (len(members.get(split, ())) for split in SPLITS)
    lacking = " or ".join(word for word, count in (("validation", valid), ("test", test)) if not count)
    warning = f" There are no {lacking} {noun} to score." if lacking else ""
    return f"Split: {train:,} training, {valid:,} validation and {test:,} test {noun}, {origin}.{warning}"
