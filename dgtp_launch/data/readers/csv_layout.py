from pathlib import Path

from dgtp_launch.data.readers.tables.layout import Layout, layout_of
from dgtp_launch.spec.dataset import DataOptions


def read_layout(folder: Path) -> Layout:
    return layout_of(folder, DataOptions())
