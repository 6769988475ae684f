"""The columns of edges are encoded as those of nodes are, and their labels become inputs for later edges."""

from pathlib import Path

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.dataset import Targets
from dgtp_launch.data.encoders.features import encode_features
from dgtp_launch.data.encoders.labels import Labels, label_number
from dgtp_launch.data.infer.node_roles import as_in_training
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.ingest.inputs import EdgeInput
from dgtp_launch.data.schema import FEATURE_ROLES, LABEL_ROLES, Column, NodeTable
from dgtp_launch.spec.data.dataset import DataOptions, Encoding, FeatureSource, Scaling
from dgtp_launch.spec.data.types import EdgeField
from dgtp_launch.spec.errors import InputError

Fields = dict[EdgeField, np.ndarray]
_MOST_PAST_CLASSES = 256


def encode_edges(
    edges: EdgeInput,
    trained: list[FeatureSource] | None,
    fitted_rows: np.ndarray | None,
    options: DataOptions,
    account: Account,
    data_dir: Path | None,
) -> tuple[Fields, list[FeatureSource]]:
    """A column that nobody asked for stops no job, and one that never varies is left out."""
    fields: Fields = {}
    sources, table = list[FeatureSource](), edges.table
    if trained is None:
        wanted = dict.fromkeys(table.with_role(*FEATURE_ROLES)) if edges.rows else {}
    else:
        wanted = dict(zip(as_in_training(edges.columns, trained), trained, strict=True))
    if not wanted:
        return fields, sources
    checker = Checker.of_rows(edges.columns.origin, edges.rows, "edge")
    for name, known in wanted.items():
        try:
            values, source = _encoded(edges, checker, name, known, fitted_rows, options, data_dir)
        except InputError as error:
            if known or f"columns.{name}" not in table.evidence:
                raise
            account.warnings.append(f"The model does not get {names.listed([name])}. {error}")
            account.unused.append(name)
            continue
        if not known and all((values[rows] == values[0]).all() for rows in scratch.passing(values)):
            account.unused.append(name)
            continue
        is_weight = source.kind == "numbers" and source.width == 1 and not source.scaling
        is_weight &= names.plain(source.name) in names.WEIGHTS
        fields[EdgeField(name=source.name, width=source.width, is_weight=is_weight)] = values
        sources.append(source)
    return fields, sources


def _encoded(
    edges: EdgeInput,
    checker: Checker,
    name: str,
    known: FeatureSource | None,
    fitted_rows: np.ndarray | None,
    options: DataOptions,
    data_dir: Path | None,
) -> tuple[np.ndarray, FeatureSource]:
    column = edges.table.columns.get(name)
    if known:
        column = Column.model_construct(role="text" if known.kind == "sentences" else known.kind)  # type: ignore[arg-type]
        options = options.model_copy(update={"for_prediction": Encoding(sources=[known])})
    table = NodeTable.model_construct(columns={name: column})  # type: ignore[dict-item]
    features, (source,) = encode_features(
        edges.columns, table, checker, options, Account(), data_dir, None if known else fitted_rows
    )
    assert features
    return features.matrix(np.dtype(np.float32)), source


def past_label_source(name: str, targets: Targets, training: np.ndarray) -> FeatureSource:
    """A mark for each class; or the standardised numbers, and a mark that they are known."""
    if targets.labels.ndim == 2:
        values = targets.labels[training].astype(np.float64)
        spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        scaling = Scaling(method="standard", shift=values.mean(axis=0).tolist(), spread=spread.tolist())
        return FeatureSource(name=name, width=targets.classes + 1, scaling=scaling)
    if targets.classes > _MOST_PAST_CLASSES:
        raise InputError(
            f"--past-labels takes up to {_MOST_PAST_CLASSES} classes, and {name} has {targets.classes:,}. "
            "Merge rare classes, or leave the flag out."
        )
    classes = [_spelling(each) for each in targets.class_labels or range(targets.classes)]
    return FeatureSource(name=name, kind="categories", width=len(classes), categories=classes)


def past_labels(edges: EdgeInput, source: FeatureSource, options: DataOptions, account: Account) -> Fields:
    """An edge without a label has zeros."""
    if not edges.table.with_role(*LABEL_ROLES):
        raise InputError(
            f"The model was trained with --past-labels, and {edges.columns.origin} has no column "
            f"{source.name}. Add it, and leave it empty where the label is not known."
        )
    checker = Checker.of_rows(edges.columns.origin, edges.rows, "edge")
    labels = Labels(edges.columns, edges.table, checker, options)
    values, known = scratch.zeros((edges.rows, source.width), np.float32), labels.labelled()
    if source.scaling:
        if (numbers := labels.numbers(known)).shape[1] != source.width - 1:
            raise InputError(f"{source.name} has other labels than in training. Give it the same ones.")
        values[known, :-1], values[known, -1] = (numbers - source.scaling.shift) / source.scaling.spread, 1
    elif len(known):
        spelt, codes = labels.classes(known)
        place = {each: number for number, each in enumerate(source.categories)}
        places = np.array([place.get(_spelling(each), -1) for each in spelt])[codes]
        values[known[places >= 0], places[places >= 0]] = 1
        if new := [each for each in spelt if _spelling(each) not in place]:
            account.warnings.append(
                f"{source.name} has classes that the model never saw, which count as unknown: "
                f"{names.listed(new)}."
            )
    return {EdgeField(name=f"past {source.name}", width=source.width, is_past_label=True): values}


def _spelling(label: object) -> str:
    """1, 1.0 and True are one class, however a newer file writes it. 010 is another than 10."""
    text = str(label)
    is_code = text[:1] == "0" and text[1:2].isdigit()
    return text if is_code or np.isnan(number := label_number(text)) else repr(number)
