"""From chosen columns, arrays and .npy files to one matrix, with the `Encoding` that repeats it."""

from pathlib import Path
from typing import Literal

import numpy as np

from dgtp_launch.data.readers import names
from dgtp_launch.data.readers.array_files import load_npy
from dgtp_launch.data.readers.meaning.fields import TAG_MARK, Account, Fields
from dgtp_launch.data.room import require_memory
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, FeatureSource
from dgtp_launch.spec.errors import InputError

MAX_CATEGORIES = 10_000
_BLOCK_VALUES = 1 << 18


def as_in_training(fields: Fields, encoding: Encoding) -> list[str]:
    """The name here of each column that training used."""
    found = []
    for source in encoding.sources:
        if source.kind == "file":
            continue
        usual = (*names.FEATURES, *names.MATRIX_FEATURES)
        plain = names.plain(source.name)
        aliases = usual if plain in usual and len(encoding.sources) == 1 else ()
        name = source.name if source.name in fields.names else names.find((plain, *aliases), fields.names)
        if name is None:
            raise InputError(
                f"{fields.origin} has no {fields.noun} {source.name}, which the model was trained on. "
                f"It has: {names.listed(fields.names, 12)}. Add it."
            )
        found.append(name)
    return found


def read_features(
    fields: Fields,
    chosen: list[str],
    nodes: int | None,
    options: DataOptions,
    account: Account,
    with_tags: bool = False,
) -> tuple[np.ndarray, Encoding]:
    """The columns come first, then the files. `nodes` is None where the features decide it."""
    trained = options.for_prediction.sources if options.for_prediction else []
    files = options.feature_files
    if trained and len(trained) != len(chosen) + len(files):
        raise InputError(
            f"The model was trained on {names.listed([source.name for source in trained])}. "
            f"Give {len(trained) - len(chosen)} .npy files with --features, not {len(files)}."
        )
    encoder = _Encoder(fields, with_tags)
    earlier: list[FeatureSource | None] = [*trained] or [None] * (len(chosen) + len(files))
    pieces = [encoder.field(name, before) for name, before in zip(chosen, earlier, strict=False)]
    pieces += [encoder.file(Path(file), nodes) for file in files]
    sources = [source for _, source in pieces]
    for (rows, source), before in zip(pieces, earlier, strict=True):
        if len(rows) != len(pieces[0][0]):
            raise fields.error(f"{source.name} and {sources[0].name} differ in length. Give a row per node.")
        if before and before.width != source.width:
            raise fields.error(
                f"{source.name} has {source.width} values per node, and the model was trained on "
                f"{before.width}. Give the same features as in training."
            )
    matrix = _side_by_side([rows for rows, _ in pieces], fields.origin)
    described = [
        f"{source.name} ({source.width} {source.kind})" if source.categories else source.name
        for source in sources
    ]
    order = ", whose rows are taken in the table's order" if files and fields.is_table else ""
    account.lines.append(f"Features: {matrix.shape[1]:,} per node, from {names.listed(described)}{order}.")
    account.lines += encoder.remarks()
    return matrix, Encoding(sources=trained or sources)


class _Encoder:
    def __init__(self, fields: Fields, with_tags: bool) -> None:
        self._fields, self._with_tags = fields, with_tags
        self._filled: dict[str, int] = {}
        self._uncategorised: dict[str, int] = {}

    def field(self, name: str, before: FeatureSource | None) -> tuple[np.ndarray, FeatureSource]:
        if bool(before.categories) if before else self._fields.kind(name) == "text":
            are_tags = before.kind == "tags" if before else self._with_tags and self._fields.tags(name) > 0
            return self._categories(name, before, are_tags)
        rows = _as_rows(self._fields.numbers(name), f"{self._fields.origin}: {name}")
        if not self._fields.is_table:
            return rows, FeatureSource(name=name, width=rows.shape[1])
        with np.errstate(over="ignore"):
            rows = rows.astype(np.float32)
        if before and before.fill and self._fields.kind(name) == "empty":
            rows = np.full((len(rows), before.width), np.nan, dtype=np.float32)
        fill = self._fill(name, rows, before)
        return rows, FeatureSource(name=name, width=rows.shape[1], fill=fill.tolist())

    def _fill(self, name: str, rows: np.ndarray, before: FeatureSource | None) -> np.ndarray:
        """Puts each column's mean in its gaps, and returns the means."""
        with np.errstate(invalid="ignore"):
            means = rows.mean(axis=0, dtype=np.float64)
        if np.isfinite(means).all():
            return means.astype(np.float32)
        if (infinite := np.isinf(rows).any(axis=1)).any():
            problem = f"{name} is infinite, or too large for float32. Replace it, or leave the cell empty."
            raise self._fields.error(problem, int(infinite.argmax()))
        gaps = np.isnan(rows)
        if before and len(before.fill) == rows.shape[1]:
            means = np.array(before.fill)
        elif gaps.all():
            raise self._fields.error(f"{name} is empty in every row. Fill it, or use --ignore {name}.")
        else:
            means = np.nansum(rows, axis=0, dtype=np.float64) / np.maximum((~gaps).sum(axis=0), 1)
        np.copyto(rows, means.astype(np.float32), where=gaps)
        self._filled[name] = int(gaps.sum())
        return means.astype(np.float32)

    def _categories(
        self, name: str, before: FeatureSource | None, are_tags: bool
    ) -> tuple[np.ndarray, FeatureSource]:
        text = self._fields.words(name)
        cells = [[tag.strip() for tag in word.split(TAG_MARK)] if are_tags else [word] for word in text.words]
        categories = before.categories if before else sorted({tag for cell in cells for tag in cell} - {""})
        if not 0 < len(categories) <= MAX_CATEGORIES:
            raise self._fields.error(
                f"{name} has {len(categories):,} different texts, and from 1 to {MAX_CATEGORIES:,} can be "
                "categories. Turn it into numbers, or leave it out of --features."
            )
        require_memory(5 * len(text.codes) * len(categories), f"Encoding the categories of {name}")
        place = {category: number for number, category in enumerate(categories)}
        marks = np.zeros((len(cells), len(categories)), dtype=bool)
        for row, cell in enumerate(cells):
            marks[row, [place[tag] for tag in cell if tag in place]] = True
        lacking = np.array(
            [not set(cell) - {""} or any(t and t not in place for t in cell) for cell in cells]
        )
        if count := int(np.count_nonzero(lacking[text.codes])):
            self._uncategorised[name] = count
        kind: Literal["tags", "categories"] = "tags" if are_tags else "categories"
        return marks[text.codes], FeatureSource(name=name, kind=kind, width=len(place), categories=categories)

    def file(self, path: Path, nodes: int | None) -> tuple[np.ndarray, FeatureSource]:
        rows = _as_rows(load_npy(path), str(path))
        if nodes is not None and len(rows) != nodes:
            raise InputError(
                f"{path} has {len(rows):,} rows, and {self._fields.origin} has {nodes:,} nodes. "
                "Save one row per node, in the same order."
            )
        return self._fields.arranged(rows), FeatureSource(name=path.name, kind="file", width=rows.shape[1])

    def remarks(self) -> list[str]:
        kinds = {
            "Missing numbers take their column's mean": self._filled,
            "Missing or new categories count as none of the categories": self._uncategorised,
        }
        return [
            f"{what}: {sum(counts.values()):,} in {names.listed(counts)}."
            for what, counts in kinds.items()
            if counts
        ]


def _as_rows(values: np.ndarray, what: str) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} has the type {values.dtype}, which is not a real number. Save numbers.")
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(f"{what}: the features have the shape {list(values.shape)}. Save a row per node.")
    return values.reshape(len(values), -1)


def _side_by_side(pieces: list[np.ndarray], origin: str) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    nodes, width = len(pieces[0]), sum(piece.shape[1] for piece in pieces)
    require_memory(4 * nodes * width, f"Reading the features of {origin}")
    matrix = np.empty((nodes, width), dtype=np.float32)
    # Whole columns would each pass over all of the matrix's memory. A block stays in the cache.
    step = max(256, _BLOCK_VALUES // width)
    with np.errstate(over="ignore"):
        for start in range(0, nodes, step):
            block = np.concatenate([piece[start : start + step].T for piece in pieces], dtype=np.float32)
            matrix[start : start + step] = block.T
    return matrix
