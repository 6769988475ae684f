"""A folder of parts as Spark, Dask and Hive write them, or a pattern such as `edges/*.csv`, is one table."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dgtp_launch.data import names
from dgtp_launch.data.sources import compression, open_table, table_stem
from dgtp_launch.data.sources.base import Expected, TableFile
from dgtp_launch.spec.errors import InputError

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def _root(path: Path) -> Path:
    return next(each for each in (path, *path.parents) if each.exists())


def part_files(path: Path) -> list[Path]:
    """The files of a table, in the order of their numbers."""
    if path.is_file():
        return [path]
    root = _root(path)
    if not path.is_dir() and (path.exists() or not re.search(r"[*?\[]", str(path.relative_to(root)))):
        raise InputError(
            f"{path} {'is not a regular file' if path.exists() else 'does not exist'}. Check the path."
        )
    for mark, problem in (
        ("_delta_log", "a Delta table, whose folder keeps deleted rows too. Export it as Parquet"),
        ("_temporary", "still being written, or its job failed. Wait for it, or write it again"),
    ):
        if (root / mark).is_dir():
            raise InputError(f"{root} is {problem}.")

    def is_part(file: Path) -> bool:
        is_hidden = any(name[0] in "._" and "=" not in name for name in file.relative_to(root).parts)
        is_table = path != root or table_stem(file.name) is not None or re.match(r"part|\d", file.name)
        return file.is_file() and not is_hidden and bool(is_table) and file.stat().st_size > 0

    files = list(filter(is_part, root.glob("**/*" if path == root else str(path.relative_to(root)))))
    if not files:
        raise InputError(f"{path} {'holds' if path == root else 'matches'} no table. Check the path.")
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))


class Parts(TableFile):
    def __init__(self, path: Path, expected: Expected) -> None:
        self.path, files = path, part_files(path)
        first, *others = [file for file in files if compression.first_bytes(file).strip()] or files[:1]
        self._files = [opened := open_table(first, expected)]
        self.first_row, self.separator, self.index_names = (
            opened.first_row,
            opened.separator,
            opened.index_names,
        )
        alike = replace(expected, first_row=opened.first_row, separator=opened.separator)
        self._files += [open_table(file, alike) for file in others]
        # Hive keeps some columns in the names of folders: split=train.
        folders = [each.path.relative_to(_root(path)).parts[:-1] for each in self._files]
        self._keys = [dict(unquote(n).split("=", 1) for n in own if "=" in n) for own in folders]
        self.names = [*opened.names, *(key for key in self._keys[0] if key not in opened.names)]
        for file, keys in zip(self._files, self._keys, strict=True):
            if {*file.names, *keys} - {*file.index_names} != {*self.names} - {*self.index_names} or (
                not {*self.index_names} <= {*file.names}
            ):
                raise InputError(
                    f"{file.path} has the columns {names.listed(file.names)}, and {first.name} has "
                    f"{names.listed(opened.names)}. Give all parts of a table the same header."
                )
        if all(file.rows is not None for file in self._files):
            self.rows = sum(file.rows or 0 for file in self._files)
        self._starts: dict[int, int] = {}
        """The first row of each file that was read."""

    def batches(self, places: Sequence[int], most_rows: int | None = None) -> Iterator[Any]:
        done, wanted = 0, [self.names[place] for place in places]
        for number, (file, keys) in enumerate(zip(self._files, self._keys, strict=True)):
            self._starts[number] = done
            is_alike = file.names == self.names[: len(file.names)]
            own = {
                p: p if is_alike else file.names.index(n)
                for p, n in zip(places, wanted, strict=True)
                if n in file.names
            }
            for batch in file.batches([*own.values()] or [0], most_rows):
                columns = dict(zip(own, batch.columns, strict=False))
                for place in set(places) - set(own):
                    columns[place] = pa.repeat(keys[self.names[place]].replace(_HIVE_NULL, ""), len(batch))
                done += len(batch)
                yield pa.table([columns[place] for place in places], list(map(str, places)))
            self.warnings = self.warnings or file.warnings

    def place_of(self, row: int) -> str:
        number = bisect_right(list(self._starts.values()), row) - 1
        return self._files[number].place_of(row - self._starts[number])
