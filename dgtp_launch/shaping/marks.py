"""The handle, priority and device name by which our shaping is told from anybody else's."""

import re

ROOT_HANDLE = 0xD679 << 16
FILTER_PRIORITY = 0x5679  # below 0x8000, where the kernel picks priorities of its own


def ifb_name(shaped_index: int) -> str:
    return f"dgtp-in{shaped_index:x}"


def shaped_index(device_name: str) -> int | None:
    """The inverse of `ifb_name`."""
    match = re.fullmatch(r"dgtp-in([0-9a-f]+)", device_name)
    return int(match[1], 16) if match else None
