"""Data in the caller's memory is written to files, and so gets the same schema and checks as any."""

import copy
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from decimal import Decimal
from pathlib import Path
from secrets import token_hex
from typing import Any
from uuid import UUID

import yaml

from dgtp_launch.data import cache
from dgtp_launch.data.room import explaining_disk_errors
from dgtp_launch.spec.errors import InputError

_ARGUMENTS = ("dataset", "nodes", "edges", "examples", "pairs")


def is_in_memory(value: object) -> bool:
    return value is not None and not isinstance(value, str | os.PathLike)


def _library_of(value: object) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def arrow_table(frame: Any, argument: str) -> Any:
    """From a frame of pandas or Polars, a table of Arrow, or a list of records. It changes none of them."""
    import pyarrow as pa

    try:
        if "pandas" in _library_of(frame) and hasattr(frame, "columns"):
            return _from_pandas(frame, argument)
        if "polars" in _library_of(frame) and hasattr(frame, "collect"):
            frame = frame.collect()
        if hasattr(frame, "to_arrow"):
            frame = frame.to_arrow()
        if isinstance(frame, list) and all(isinstance(each, Mapping) for each in frame):
            names = dict.fromkeys(name for each in frame for name in each)
            return pa.table({str(name): [each.get(name) for each in frame] for name in names})
        if hasattr(frame, "__arrow_c_stream__") or isinstance(frame, pa.Table | pa.RecordBatch):
            return pa.table(frame)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{argument} cannot be read as a table: {str(error)[:200]}. Give each column one type."
        ) from None
    raise InputError(
        f"{argument} is of the type {type(frame).__name__}, which is no table. Give a DataFrame of pandas "
        "or Polars, an Arrow table, or a path."
    )


def _from_pandas(frame: Any, argument: str) -> Any:
    import pyarrow as pa

    names = ["_".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in frame.columns]
    if len(set(names)) < len(names):
        raise InputError(f"{argument} has two columns named {max(names, key=names.count)}. Keep one.")
    if names != list(frame.columns):
        frame = frame.set_axis(names, axis=1)
    if frame.index.name in names:
        frame = frame.reset_index(drop=True)
    try:
        return pa.Table.from_pandas(frame, nthreads=1)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return pa.Table.from_pandas(
            frame.assign(**{name: _plain(frame[name], name, argument) for name in names})
        )


def _plain(column: Any, name: str, argument: str) -> Any:
    """A column of mixed numbers and text is text, as it would be in a file."""
    import pyarrow as pa

    column = column.sparse.to_dense() if hasattr(column, "sparse") else column
    try:
        pa.array(column, from_pandas=True)
        return column
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        cells = column.astype(object).where(column.notna(), None)
    plain = [each.tolist() if hasattr(each, "tolist") else each for each in cells]  # such as tensors
    is_of_lists = any(isinstance(each, list) for each in plain)
    fitting = list if is_of_lists else str | int | float | Decimal | UUID | date
    odd = next((row for row, each in enumerate(plain) if not isinstance(each, fitting | None)), None)
    if odd is not None:
        raise InputError(
            f"{argument}, row {odd + 1}: {name} holds a {type(plain[odd]).__name__}, which does not fit the "
            "column. Give numbers, text, dates or lists of numbers."
        )
    return [each if each is None or is_of_lists else str(each) for each in plain]


class Frames:
    """It writes the arguments that are in memory into `folder`, and knows each file's argument."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._arguments = folder, dict[str, str]()

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """With paths in their place."""
        settings = dict(given)
        if any(isinstance(settings.get(key), Mapping) for key in ("nodes", "edges")):
            if settings.get("dataset") is not None:
                raise InputError("nodes and edges take the place of dataset. Leave out one or the other.")
            settings["dataset"] = self._by_type(settings.pop("nodes", None), settings.pop("edges", None))
        for key in (each for each in _ARGUMENTS if is_in_memory(settings.get(each))):
            settings[key] = (
                self._graph(settings[key]) if key == "dataset" else self._table(settings[key], key, key)
            )
        return settings

    def in_callers_words(self, text: str) -> str:
        for path, argument in self._arguments.items():
            text = text.replace(path, argument)
        return re.sub(rf"{re.escape(str(self.folder))}/frames\.yaml(, line \d+)?", "nodes and edges", text)

    def _table(self, frame: Any, stem: str, argument: str) -> Path:
        from pyarrow import ArrowException, parquet

        path = self.folder / f"{stem}.parquet"
        try:
            parquet.write_table(arrow_table(frame, argument), path)
        except ArrowException as error:
            if isinstance(error, OSError):
                raise
            raise InputError(
                f"{argument} has a column that cannot be stored: {error}. Leave it out."
            ) from None
        self._arguments[str(path)] = argument
        return path

    def _by_type(self, nodes: Any, edges: Any) -> str:
        if not isinstance(edges, Mapping) or not isinstance(nodes, Mapping | None):
            raise InputError(
                "With types, give both as dicts: nodes={'user': users}, "
                "edges={('user', 'rates', 'movie'): ratings}."
            )
        schema: dict[str, list[object]] = {"node_data": [], "edge_data": []}
        for argument, tables, key in (("nodes", nodes or {}, "ntype"), ("edges", edges, "etype")):
            for number, (name, frame) in enumerate(tables.items()):
                words = [str(each) for each in name] if isinstance(name, tuple) else str(name)
                stem = f"{argument}{number}-" + "_".join(re.findall("[A-Za-z0-9]+", str(name)))[:60]
                if not is_in_memory(frame):
                    raise InputError(f"{argument}[{name!r}] is a path. List files by type in a meta.yaml.")
                file = self._table(frame, stem, f"{argument}[{name!r}]")
                schema[f"{argument[:4]}_data"].append({"file_name": file.name, key: words})
        (self.folder / "frames.yaml").write_text(yaml.safe_dump(schema))
        return str(self.folder / "frames.yaml")

    def _graph(self, graph: Any) -> str:
        if "torch_geometric" in _library_of(graph) and hasattr(graph, "stores"):
            import torch

            # PyG moves a Data in place, and its copy shares the tensors.
            own = copy.copy(graph).apply(lambda each: each.detach().cpu() if torch.is_tensor(each) else each)
            torch.save(_tensors_only(own.to_dict()), path := self.folder / "dataset.pt")
        elif "dgl" in _library_of(graph) and hasattr(graph, "canonical_etypes"):
            import dgl

            dgl.save_graphs(str(path := self.folder / "dataset.bin"), [graph.cpu()])
        else:
            raise InputError(
                f"dataset is of the type {type(graph).__name__}. Give a name, a path, PyG's Data or "
                "HeteroData, or a DGLGraph. Tables go in nodes and edges, and one graph of a PyG data set "
                "is dataset[0]."
            )
        self._arguments[str(path)] = "dataset"
        return str(path)


def _tensors_only(store: dict[Any, Any]) -> dict[Any, Any]:
    """What the reader of PyG's files takes, which runs no code."""
    import numpy as np
    import torch

    found: dict[Any, Any] = {}
    for key, each in store.items():
        if isinstance(each, dict):
            found[key] = _tensors_only(each)
        elif isinstance(each, np.ndarray):
            found[key] = torch.tensor(each) if each.dtype.kind in "biuf" else each.tolist()
        elif torch.is_tensor(each):
            found[key] = (each.to_dense() if key == "x" else each).as_subclass(torch.Tensor).contiguous()
        elif isinstance(each, int | list):
            found[key] = each
    return found


@contextmanager
def stored(given: Mapping[str, Any], data_dir: Path) -> Iterator[tuple[dict[str, Any], Path | None]]:
    """The settings with paths for the block, and the folder of those files if there are any."""
    if not any(is_in_memory(given.get(key)) for key in _ARGUMENTS):
        yield dict(given), None
        return
    data_dir = data_dir.expanduser().absolute()
    frames = Frames(data_dir / f".inspect-{token_hex(8)}")  # `clean` knows such a folder, if one is left.
    try:
        with explaining_disk_errors(data_dir):
            cache.make_private_folder(data_dir)
            frames.folder.mkdir(0o700)
            settings = frames.settings(given)
        yield settings, frames.folder
    except InputError as error:
        raise InputError(frames.in_callers_words(str(error))) from None
    finally:
        shutil.rmtree(frames.folder, ignore_errors=True)
