"""Reading the text files that users write, however their editor saved them."""

import codecs
import re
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
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_BEFORE_COMMENT = re.compile(r"""(?:[^#"']|"[^"]*"|'[^']*')*(?<!\S)#""")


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
    encoding = detect_encoding(raw[:4])
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError as error:
        raise _not_utf8(path, raw.count(b"\n", 0, error.start) + 1) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    # Nothing tells which legacy code page a file is in, but in a comment it does not matter.
    for number, line in enumerate(text.split("\n"), start=1):
        if (stray := _NOT_UTF8.search(line)) and not _BEFORE_COMMENT.match(line, 0, stray.start()):
            raise _not_utf8(path, number)
    return _NOT_UTF8.sub("?", text)


def _not_utf8(path: Path, line: int) -> InputError:
    return InputError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.")
