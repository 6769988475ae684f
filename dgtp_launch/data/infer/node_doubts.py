"""What the evidence says of a node table's label and features is put to the user here."""

from collections.abc import Sequence

from dgtp_launch.data import names
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Words
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.infer import evidence
from dgtp_launch.data.schema import Column


def is_key(table: Table, name: str, as_format_3: bool, why: dict[str, str], account: Account) -> bool:
    """A column that only may be one stays a feature."""
    if (found := evidence.key_evidence(table, name, as_format_3)) is None:
        return False
    is_sure, reason = found
    why[f"columns.{name}"] = f"it {reason}"
    if is_sure:
        account.lines.append(f"Key: {name} {reason}, so it is no feature. To learn from it, use --features.")
    else:
        account.warnings.append(f"{name} {reason}, and is a feature. If it is a key, add --ignore {name}.")
    return is_sure


def examined_classes(
    table: Table, name: str, column: Column, may_correct: bool, account: Account, noun: str = "node"
) -> Column:
    """The label's entry in the schema, with the role and the missing values that it is read with."""
    if table.kind(name) == "list" or not isinstance(text := table.values(name), Words):
        return column
    if may_correct and evidence.lists_classes(text.words):
        column = column.model_copy(update={"role": "multilabel"})
        account.warnings.append(
            f"{name} lists several classes for some {noun}s, so it is a multi-label target. If each text is "
            f"one class, give {name} the role label in a schema (inspect --save-schema)."
        )
    _warn_of_slips(name, "classes", text, account)
    gaps, are_doubtful = evidence.gap_words(text)
    if not are_doubtful or table.missing(name) is not None:
        return column
    count = int(text.among(map(str.lower, gaps)).sum())
    account.warnings.append(
        f"{names.listed(gaps)} in {name} is taken to mean no label, for {count:,} {noun}{'s' * (count > 1)}. "
        f"If it is a class, add --missing ''. To confirm it, add --missing '{','.join(gaps)}'."
    )
    return column.model_copy(update={"missing": gaps})


def examine_columns(table: Table, inferred: dict[str, Column], account: Account) -> None:
    """`inferred` are the features and labels that the user did not choose."""
    for name, column in inferred.items():
        if column.role == "categories":
            _warn_of_slips(name, "categories", table.words(name), account)
        if evidence.holds_serials(table, name):
            account.warnings.append(
                f"{name} seems to hold dates that a spreadsheet wrote as numbers of days, such as 45000. "
                f"They are read as they stand. Save them as dates, or add --ignore {name}."
            )


def warn_of_leaks(
    table: Table,
    label: str,
    features: Sequence[str],
    task: str,
    why: dict[str, str],
    account: Account,
    noun: str = "node",
) -> None:
    for name in evidence.leaks(table, label, features, task == "regress"):
        why[f"columns.{name}"] = f"it tells {label}"
        account.warnings.append(
            f"{name} tells {label} for nearly every {noun}, so it may be the label under another name, which "
            f"would make the score worthless. If so, add --ignore {name}."
        )


def _warn_of_slips(name: str, noun: str, text: Words, account: Account) -> None:
    if slips := evidence.slips(text):
        account.warnings.append(
            f"in {name}, the {noun} {'; '.join(slips[:3])} differ only in case, spaces or marks, and count "
            "as different ones. If they are one, spell them alike."
        )
