"""A schema is read from YAML with mistakes named by line, and written with its evidence as comments."""

import json
import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dgtp_launch.data.schema import EDGE_ROLES, NODE_ROLES, NodeTable, Schema, TableSchema
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import replacing
from dgtp_launch.spec.files.yamlfile import read_yaml, validate

_PATH_KEYS = ("graph_file", "file_name", "feature_files", "split_files")
_KEY_ORDER = (
    "file_name",
    "ntype",
    "etype",
    "split",
    "negatives",
    "separator",
    "first_row",
    "node_id_field",
    "src_id_field",
    "dst_id_field",
    "foreign_keys",
)
_WIDTH = 110


def load_schema(path: Path) -> Schema:
    values = read_yaml(path, "schema", verbatim="columns")
    schema = validate(
        Schema, values, lambda key: key.removesuffix(".role").rpartition(".")[2] or "the schema", path
    )
    schema.locate(path)
    for key, roles in (("node_data", NODE_ROLES), ("edge_data", EDGE_ROLES)):
        for number, table in enumerate(getattr(schema, key) if schema.declares(key) else ()):
            table.locate(path, key, number)
            if key == "edge_data" and table.negatives and not table.split:
                raise table.error(
                    "negatives belong to a split. Add `split: valid` or `split: test`.", "negatives"
                )
            for name, column in table.columns.items():
                if column.role not in roles:
                    problem = f"{column.role} is no role under {key}. Choose from: {', '.join(roles)}."
                    raise table.error(problem, "columns", name)
                if column.model and (folder := path.parent / column.model).is_dir():
                    table.columns[name] = column.model_copy(update={"model": str(folder.absolute())})
    return schema


def without_paths(schema: Schema) -> dict[str, Any]:
    """What a run remembers, for the tables of a newer graph."""
    tables = {"__all__": {*_PATH_KEYS, "separator", "first_row"}}
    hidden: dict[str, Any] = {
        "graph_file": True,
        "graph_data": True,
        "node_data": tables,
        "edge_data": tables,
    }
    return schema.model_dump(mode="json", exclude=hidden, exclude_unset=True, exclude_none=True)


def save_schema(schema: Schema, path: Path, task: str, warnings: Sequence[str]) -> None:
    """`schema` is complete, and its paths are absolute. In the file they count from its folder."""
    notes = [f"What the columns mean for --task {task}. Correct any line, and give this file as --dataset."]
    notes += [f"Warning: {each}" for each in warnings]
    lines = [f"# {line}" for note in notes for line in textwrap.wrap(_printable(note), _WIDTH - 2)]
    folder = path.absolute().parent.resolve()
    if schema.graph_file:
        lines.append(f"graph_file: {_value(_relative(schema.graph_file, folder))}")
    if schema.separator != ",":
        lines.append(f"separator: {_value(schema.separator)}")
    if schema.missing is not None:
        lines.append(f"missing: {_value(schema.missing)}")
    for key in ("node_data", "edge_data"):
        lines.append(f"{key}:" if (tables := getattr(schema, key)) else f"{key}: []")
        for table in tables:
            first, *rest = _table_lines(table, folder, has_file=not schema.graph_file)
            lines += [f"- {first}", *(f"  {line}" for line in rest)]
    try:
        with replacing(path) as file:
            file.write("\n".join([*lines, ""]).encode())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give --save-schema another path.") from None


def _table_lines(table: TableSchema, folder: Path, has_file: bool) -> Iterator[str]:
    def line(text: str, key: str) -> str:
        return f"{text:30}  # {_printable(table.evidence[key])}" if key in table.evidence else text

    values = table.model_dump(exclude_unset=True, exclude_none=True, exclude={"columns"})
    for key in sorted(values, key=lambda key: (*_KEY_ORDER, key).index(key)):
        if key != "file_name" or has_file:
            yield line(
                f"{key}: {_value(_relative(values[key], folder) if key in _PATH_KEYS else values[key])}", key
            )
    roles = NODE_ROLES if isinstance(table, NodeTable) else EDGE_ROLES
    yield f"columns:  # {', '.join(roles)}" if table.columns else "columns: {}"
    for name, column in table.columns.items():
        entry = column.model_dump(exclude_none=True)
        yield line(f"  {_value(name)}: {_value(entry if len(entry) > 1 else column.role)}", f"columns.{name}")


def _relative(paths: Any, folder: Path) -> Any:
    if isinstance(paths, dict):
        return {key: _relative(each, folder) for key, each in paths.items()}
    if isinstance(paths, list):
        return [_relative(each, folder) for each in paths]
    return os.path.relpath(Path(paths).parent.resolve() / Path(paths).name, folder)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_value(key)}: {_value(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str) and re.fullmatch(r"[\w./][\w./-]*( \w+)*", value) and value.lower() != "null":
        return value
    return _printable(json.dumps(value, ensure_ascii=False))


def _printable(text: str) -> str:
    """With escapes, which YAML undoes between double quotes."""
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in text)
