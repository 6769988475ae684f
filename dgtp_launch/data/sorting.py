"""Sorting what may not fit in memory: text by DuckDB, and 64-bit codes by NumPy.

NumPy's vectorised sort orders a run of codes several times as fast as DuckDB does, and a range of keys from
all runs is again short enough for it.
"""

import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from hashlib import sha256
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dgtp_launch.data import room, scratch
from dgtp_launch.data.text_ids import TextIds

RUN_VALUES = 1 << 22
_DUCKDB_SETTINGS = {"memory_limit": "384MB", "threads": 2, "autoinstall_known_extensions": False}
_KEY_BYTES = 256
Coded = tuple[np.ndarray, ...]
"""int64 codes, and perhaps arrays with a row that goes with each."""


def distinct_codes(chunks: Iterable[Coded]) -> Iterator[Coded]:
    """Each code once, ascending, with the values that it came with first."""
    return sorted_codes(chunks, distinct=True)


def sorted_codes(chunks: Iterable[Coded], distinct: bool = False) -> Iterator[Coded]:
    """Ascending batches, none of them empty. Equal codes keep their order, and are in the same batch."""
    runs = scratch.in_threads(partial(_sorted, distinct=distinct), _runs(chunks))
    first, second = next(runs, None), next(runs, None)
    if first is None or second is None:
        yield from filter(None, [first])
        return
    room.require_room_for_batches()
    spools, bounds, samples = [scratch.Spool(each.dtype, *each.shape[1:]) for each in first], [0], []
    length = _run_length(first)
    step, runs = max(1, length >> 12), chain(iter([first, second]), runs)
    del first, second
    for run in runs:
        for spool, column in zip(spools, run, strict=True):
            spool.add(column)
        bounds.append(spools[0].rows)
        samples.append(run[0][::step].copy())
        scratch.tell(f"sorting {bounds[-1]:,} edges")
    columns = [spool.finish() for spool in spools]
    keys = np.sort(np.concatenate(samples))[:: max(1, length // step // 2)][1:]
    # The samples narrow each search to a page or two, which the merge reads anyway.
    windows = np.array([each.searchsorted(keys) for each in samples]) * step + np.array(bounds[:-1])[:, None]

    def cuts(number: int) -> list[int]:
        if number in (-1, len(keys)):
            return bounds[:-1] if number < 0 else bounds[1:]
        found = []
        for (start, stop), end in zip(pairwise(bounds), windows[:, number].tolist(), strict=True):
            low = max(start, end - step)
            found.append(low + int(columns[0][low : min(end, stop)].searchsorted(keys[number])))
        return found

    def merged(number: int) -> Coded:
        ranges = zip(cuts(number - 1), cuts(number), strict=True)
        found = _sorted([tuple(each[start:stop] for each in columns) for start, stop in ranges], distinct)
        for column in columns:
            scratch.release(column)
        return found

    yield from (each for each in scratch.in_threads(merged, range(len(keys) + 1)) if len(each[0]))


def ascending(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """The distinct codes of all chunks, as one array that is mapped if it is large."""
    return scratch.collected((codes for (codes,) in distinct_codes((each,) for each in chunks)), np.int64)


def contains(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A mask of the `values` that are in an ascending array. It is fastest if they ascend too."""
    if len(ordered) == 0:
        return np.zeros(len(values), dtype=bool)
    found = ordered.take(np.searchsorted(ordered, values), mode="clip") == values
    scratch.release(ordered)
    return found


def _run_length(chunk: Coded) -> int:
    """Values need an order and a second copy, so a run with them is shorter."""
    return RUN_VALUES if len(chunk) == 1 else max(1, RUN_VALUES >> 2)


def _runs(chunks: Iterable[Coded]) -> Iterator[list[Coded]]:
    run, length = [], 0
    for chunk in chunks:
        run.append(chunk)
        if (length := length + len(chunk[0])) >= _run_length(chunk):
            yield run
            run, length = [], 0
    if length:
        yield run


def _sorted(chunks: list[Coded], distinct: bool) -> Coded:
    codes, *values = (np.concatenate(column) for column in zip(*chunks, strict=True))
    if values:
        order = np.argsort(codes, kind="stable")
        codes, values = codes[order], [each.take(order, axis=0) for each in values]
    else:
        codes.sort()
    if not distinct:
        return codes, *values
    first = np.ones(len(codes), dtype=bool)
    np.not_equal(codes[1:], codes[:-1], out=first[1:])
    return (codes, *values) if first.all() else (codes[first], *(each[first] for each in values))


@contextmanager
def _database(**settings: object) -> Iterator[Any]:
    """Without settings, a cursor of the shared one, which opens at once."""
    import duckdb

    config: Any = _DUCKDB_SETTINGS | settings
    try:
        with duckdb.connect(config=config) if settings else duckdb.cursor() as connection:
            yield connection
    except duckdb.OutOfMemoryException:
        raise MemoryError from None
    except duckdb.IOException as error:
        raise OSError(errno.ENOSPC if "space" in str(error) else None, str(error)[:200]) from None
    except (duckdb.InterruptException, RuntimeError) as error:
        raise KeyboardInterrupt if "interrupt" in str(error).lower() else error from None


def text_hashes(text: Any, salt: int) -> np.ndarray:
    """64 bits for each text. They differ between versions of DuckDB, so they are never stored."""
    with _database() as connection:
        rows = connection.from_arrow(pa.table({"text": text}))
        return rows.project(f"hash(concat(text, '{salt}')) AS hash").fetchnumpy()["hash"].view(np.int64)


def sorted_text(batches: Iterable[Any], distinct: bool) -> Iterator[tuple[Any, np.ndarray]]:
    """Batches of the texts by their code points, each with the rows where they were.

    DuckDB merges many thousands of rows at once, however long they are. So a long text waits aside, and its
    beginning and its checksum stand in for it.
    """
    import pyarrow.parquet

    folder, schema = (
        scratch.new_folder(),
        pa.schema({"key": pa.large_binary(), "row": "int64", "aside": "int64"}),
    )

    done = 0

    def written(writer: Any) -> Iterator[Any]:
        nonlocal done
        aside = 0
        for text in batches:
            keys = text.cast(pa.large_binary())
            are_long = pc.binary_length(keys).to_numpy() > _KEY_BYTES
            short = [
                each[:_KEY_BYTES] + sha256(each).digest()
                for each in keys.filter(pa.array(are_long)).to_pylist()
            ]
            keys = (
                pc.replace_with_mask(keys, pa.array(are_long), pa.array(short, keys.type)) if short else keys
            )
            places = np.where(are_long, aside + np.cumsum(are_long) - 1, -1)
            writer.write_table(pa.table([keys, done + np.arange(len(text)), places], schema=schema), 1 << 16)
            done, aside = done + len(text), aside + len(short)
            yield text.filter(pa.array(are_long))

    with (folder / "keys").open("wb") as file, pyarrow.parquet.ParquetWriter(file, schema) as writer:
        long = TextIds.of(written(writer))
    with _database(temp_directory=str(folder)) as connection:
        rows = connection.read_parquet(str(folder / "keys"))
        rows = rows.aggregate("key, min(row) AS row, min(aside) AS aside") if distinct else rows
        step = max(1, min(1 << 16, scratch.IN_MEMORY_BYTES * done // max(1, len(long.content))))
        for batch in rows.order("key").to_arrow_reader(step):
            are_long, keys = pc.greater_equal(batch["aside"], 0), batch["key"].cast(pa.large_binary())
            whole = long.text.take(pc.if_else(are_long, batch["aside"], None)).cast(keys.type)
            yield pc.coalesce(whole, keys).cast(pa.large_string()), batch["row"].to_numpy()
            scratch.release(long.content)
    (folder / "keys").unlink()
