"""Reading the text files that users write, however their editor saved them."""

import codecs
from pathlib import Path

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.limits import MAX_TEXT_FILE_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(first_bytes: bytes) -> str:
    """The encoding that a file's first four bytes mark."""
    for mark, encoding in _MARKS:
        if first_bytes.startswith(mark):
            return encoding
    if first_bytes[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if first_bytes[:1] == b"\0" else "utf-8-sig"


def read_text(path: Path, what: str) -> str:
    """A small text file, with plain line ends and spaces. `what` names it in errors: "hosts file"."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_TEXT_FILE_BYTES:
        limit = format_size(MAX_TEXT_FILE_BYTES)
        raise InputError(f"{path} is over {limit}, the limit for a {what}. Check that it is the right file.")
    try:
        text = raw.decode(detect_encoding(raw[:4]))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
