"""The edges' weights and features are collected here as float32, a column at a time."""

from collections.abc import Sequence

import numpy as np

from dgtp_launch.data import names, scratch
from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.base import Columns
from dgtp_launch.spec.data.types import EdgeField
from dgtp_launch.spec.errors import InputError

_EXACT_INTEGERS = 1 << 24
EARLIEST_TIMESTAMP = 10**8


class DataColumn:
    """One that is not all finite numbers is left out, with a warning."""

    def __init__(self, name: str) -> None:
        self.name, self.problem = name, ""
        self.spool: scratch.Spool | None = None
        self.is_integer, self.holds_times = True, False

    def parse(self, piece: Columns, are_edges: np.ndarray | bool) -> np.ndarray | InputError | None:
        """Threads call this side by side, and `add` gets their results in order."""
        if self.problem:
            return None
        try:
            numbers = piece.numbers(self.name)
        except InputError as error:
            return error
        if numbers.dtype.kind not in "biuf" or not all(numbers.shape[1:]):
            return piece.error(f"{self.name} holds no numbers. Save it as numbers.")
        numbers = numbers.reshape(len(numbers), int(np.prod(numbers.shape[1:])))
        gaps = ~(np.abs(numbers.astype(np.float64)) <= np.finfo(np.float32).max).all(axis=1) & are_edges
        if gaps.any():
            return piece.error(f"{self.name} lacks a finite number. Fill the gaps.", int(gaps.argmax()))
        return numbers

    def add(self, numbers: np.ndarray | InputError | None) -> None:
        if not isinstance(numbers, np.ndarray):
            self.problem = self.problem or str(numbers)
            return
        self.spool = self.spool or scratch.Spool(np.float32, numbers.shape[1])
        self.spool.add(numbers)
        self.holds_times |= bool((numbers >= EARLIEST_TIMESTAMP).any())
        is_exact = (
            numbers.dtype.kind != "f" and np.abs(numbers.astype(np.float64)).max(initial=0) <= _EXACT_INTEGERS
        )
        self.is_integer &= bool(is_exact)


def finished(columns: Sequence[DataColumn], account: Account) -> dict[EdgeField, np.ndarray]:
    kept = {}
    for each in columns:
        if each.problem:
            account.warnings.append(f"The model does not get {names.listed([each.name])}. {each.problem}")
            account.unused.append(each.name)
        elif each.spool:
            # Without a header, the number after an edge's ends is its weight, unless it looks like a time.
            name = "weight" if each.name == "column 3" and not each.holds_times else each.name
            kept[name] = each.spool.finish(), each.is_integer
    weight = names.find(names.WEIGHTS, [name for name, (values, _) in kept.items() if values.shape[1] == 1])
    return {
        EdgeField(name=name, width=values.shape[1], is_weight=name == weight, is_integer=is_integer): values
        for name, (values, is_integer) in kept.items()
    }
