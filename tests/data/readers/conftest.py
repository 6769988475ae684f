import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

from tests.data.helpers import read_data


@pytest.fixture
def tables(tmp_path):
    """Reads nodes and edges, each given as a file's text or bytes, or as columns to save in Parquet."""

    def save(name, content):
        path = tmp_path / name
        if isinstance(content, dict):
            pyarrow.parquet.write_table(pa.table(content), path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def read(nodes, edges="source,target\n0,1\n1,2\n", **flags):
        return read_data(nodes=save("nodes.csv", nodes), edges=save("edges.csv", edges), **flags)

    return read
