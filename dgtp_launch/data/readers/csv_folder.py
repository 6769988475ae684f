from dgtp_launch.data.graph import Graph
from dgtp_launch.data.readers.tables.graph import read
from dgtp_launch.data.readers.tables.layout import Layout
from dgtp_launch.spec.dataset import DataOptions


def read_csv_folder(layout: Layout, directed: bool) -> Graph:
    return read((layout.meta_file or layout.edges_file).parent, DataOptions(directed=directed))
