import pyarrow as pa
import pyarrow.parquet
import pytest

from tests.data.helpers import read_data


@pytest.fixture
def save(tmp_path):
    """Writes a file, given as its text or bytes, or as columns to save in Parquet."""

    def write(name, content):
        path = tmp_path / name
        if isinstance(content, dict):
            pyarrow.parquet.write_table(pa.table(content), path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def tables(save):
    def read(nodes, edges="source,target\n0,1\n1,2\n", **flags):
        return read_data(nodes=save("nodes.csv", nodes), edges=save("edges.csv", edges), **flags)

    return read


@pytest.fixture
def folder(tmp_path, save):
    """Reads a folder of such files, for directed links unless the flags say otherwise."""

    def read(files, **flags):
        for name, content in files.items():
            save(name, content)
        return read_data(tmp_path, **{"task": "link", "directed": True} | flags)

    return read
