"""An Excel workbook's sheet is read as the CSV file that it would be saved as, with its numbers in full."""

import csv
import datetime
import warnings
from dataclasses import replace
from pathlib import Path

import openpyxl

from dgtp_launch.data import names, scratch
from dgtp_launch.data.sources import compression
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.data.sources.delimited import Delimited
from dgtp_launch.data.sources.npz import unpacked_bytes
from dgtp_launch.spec.errors import InputError

_EXACT_DIGITS = 15


def _text(value: object) -> str:
    if isinstance(value, int | float) and abs(value) >= 10**_EXACT_DIGITS:
        return f"{value:.{_EXACT_DIGITS - 1}e}"  # Excel keeps no more, which shows in an id.
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value).replace("\n", " ")


def open_file(path: Path, expected: Expected) -> Delimited:
    """Of several sheets, the one that is named after what is expected."""
    copy = scratch.new_folder() / "sheet"
    try:
        with (
            path.open("rb") as file,
            copy.open("w", encoding="utf-8", newline="") as text,
            warnings.catch_warnings(),
        ):
            compression.require_sane_growth(path, path.stat().st_size, unpacked_bytes(path))
            warnings.simplefilter("ignore")  # on styles and extensions, which do not matter here
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # Some programs write wrong ones.
            filled = [sheet for sheet in sheets if any(any(row) for row in sheet.values)] or sheets[:1]
            wanted = names.TABLE_STEMS.get(expected.subject, ())
            chosen = [sheet for sheet in filled if names.plain(sheet.title) in wanted] or filled
            if len(chosen) > 1:
                raise InputError(
                    f"{path} has the sheets {names.listed([sheet.title for sheet in chosen])}. "
                    f"Name the one to read {expected.subject}, or save it as a file of its own."
                )
            writer, width = csv.writer(text), 0
            for row in chosen[0].values:
                width = max(width, len(row))
                writer.writerow([*map(_text, row), *[""] * (width - len(row))])
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises whatever its parsers happen to.
        raise compression.damaged(path, error) from None
    return Delimited(path, replace(expected, separator=","), copy)
