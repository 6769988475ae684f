"""Sizes and bandwidths, as people write and read them."""

import re

_QUANTITY = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z/]*)", re.IGNORECASE | re.ASCII)
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def _split(text: str, examples: tuple[str, str]) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text.strip())
    if not match or len(match[1]) > 20:
        raise ValueError(f"is not a number with a unit. Write, for example, 10{examples[0]}.")
    number, unit = match.groups()
    if not unit:
        raise ValueError(f"has no unit. Write {number}{examples[0]} or {number}{examples[1]}.")
    return float(number), unit


def parse_size(text: str) -> int:
    """Bytes. GB and GiB both mean 2**30, as they do on a memory module."""
    number, unit = _split(text, ("GB", "MB"))
    match = re.fullmatch(r"([kmgt])(?:i?b|i)?|b", unit.lower())
    if not match:
        raise ValueError(f"has the unknown unit {unit}. Use KB, MB, GB or TB.")
    return int(number * 1024 ** _POWERS[match[1] or ""])


def parse_bandwidth(text: str) -> float:
    """Bytes per second, from bits per second. `MB/s` is refused: too often it stands for Mbit/s."""
    number, unit = _split(text, ("gbit", "mbit"))
    match = re.fullmatch(r"([kmgt]?)(?:bits?(?:/s)?|bps|be)", unit.replace("b/s", "bps").lower())
    if not match:
        raise ValueError(f"has the unclear unit {unit}. Give bits per second, as in 10gbit or 500mbit.")
    bytes_per_second = number * 1000 ** _POWERS[match[1]] / 8
    if bytes_per_second < 1000:
        raise ValueError("is too slow to train over. Write, for example, 100mbit.")
    return bytes_per_second


def _scaled(value: float, base: int, units: tuple[str, ...]) -> str:
    power = 0
    while abs(value) >= 999.5 and power < len(units) - 1:
        value, power = value / base, power + 1
    return f"{value:.3g} {units[power]}"


def format_size(size_bytes: float) -> str:
    return _scaled(size_bytes, 1024, ("B", "KiB", "MiB", "GiB", "TiB"))


def format_bandwidth(bytes_per_second: float) -> str:
    return _scaled(bytes_per_second * 8, 1000, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"))


def format_seconds(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1000:.3g} ms"
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:.3g} h"
