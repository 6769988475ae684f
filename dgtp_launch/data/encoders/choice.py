"""Each feature column gets its encoder here: the saved one of a model, or a new one as the schema says."""

from collections.abc import Sequence
from pathlib import Path

from dgtp_launch.data.encoders import hashed, text
from dgtp_launch.data.encoders.base import Encoder
from dgtp_launch.data.encoders.categories import Categories
from dgtp_launch.data.encoders.dates import Dates
from dgtp_launch.data.encoders.numbers import Numbers
from dgtp_launch.data.encoders.sentences import Sentences
from dgtp_launch.data.schema import Column, NodeTable, ScaleChoice
from dgtp_launch.spec.data.dataset import DataOptions, FeatureSource

# What the hashed columns of one node type may take together: 256 MB as float16.
_HASHED_VALUES = 1 << 27
_NARROWEST = 64


def restored(source: FeatureSource, data_dir: Path | None = None) -> Encoder:
    """Sentence vectors are cached under `data_dir`."""
    name = source.name
    match source.kind:
        case "categories" | "tags":
            return Categories(name, source, source.kind)
        case "hashed":
            return hashed.Hashed(name, source)
        case "text":
            return text.Text(name, source)
        case "sentences":
            return Sentences(name, source, cache=data_dir)
        case "dates":
            return Dates(name, source)
    return Numbers(name, source)


def unfitted(name: str, table: NodeTable, nodes: int, options: DataOptions, data_dir: Path | None) -> Encoder:
    column = table.columns[name]
    match column.role:
        case "categories" | "tags":
            return Categories(name, None, column.role)
        case "hashed":
            return hashed.Hashed(name, width=column.width or _width(hashed.USUAL_WIDTH, table, nodes))
        case "text":
            if model := column.model if options.text in ("auto", "off") else options.text_model:
                return Sentences(name, model=model, cache=data_dir)
            return text.Text(name, width=column.width or _width(text.USUAL_WIDTH, table, nodes))
        case "dates":
            return Dates(name)
    return Numbers(name, scale=scale_of(column, options))


def scale_of(column: Column | None, options: DataOptions) -> ScaleChoice:
    """The flag decides, and else the schema."""
    if options.for_prediction is not None:
        return "off"  # A model whose encoding was not recorded had none of this.
    if options.scale != "auto":
        return options.scale
    return (column and column.scale) or ("off" if options.is_read_as_released else "auto")


def _width(usual: int, table: NodeTable, nodes: int) -> int:
    """Halved until the type's hashed columns fit, since every node stores and sends every feature."""
    width, columns = usual, len(table.with_role("text", "hashed"))
    while width > _NARROWEST and width * columns * nodes > _HASHED_VALUES:
        width //= 2
    return width


def with_encoders(table: NodeTable, sources: Sequence[FeatureSource], options: DataOptions) -> NodeTable:
    """The table, with what was chosen for each column written out."""
    columns = dict(table.columns)
    for source in (each for each in sources if each.name in columns and each.kind != "file"):
        chosen: dict[str, object] = {"scale": None, "width": None, "model": source.model or None}
        if source.kind in ("text", "hashed"):
            chosen["width"] = source.width
        elif source.kind == "numbers":
            is_off = "off" in (options.scale, columns[source.name].scale)
            chosen["scale"] = source.scaling.method if source.scaling else "off" if is_off else None
        columns[source.name] = columns[source.name].model_copy(update=chosen)
    return table.model_copy(update={"columns": columns})
