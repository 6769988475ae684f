import re

import numpy as np
import pytest

from dgtp_launch.spec.errors import InputError
from tests.data.helpers import graph_content, partition_content, read_data

META = "dataset_name: tiny\nnode_data:\n- file_name: nodes.csv\nedge_data:\n- file_name: edges.csv\n"
NODES = """node_id,label,train_mask,val_mask,test_mask,feat
30,1,True,False,False,"0.5,1.5"
10,0,True,False,False,"-1.0,2.0"
20,2,False,True,False,"3.0,0.25"
40,1,False,False,True,"0.0,8.0"
"""
EDGES = "src_id,dst_id\n10,20\n30,10\n"
CONTENT = {
    "edges": [(10, 20), (10, 30), (20, 10), (30, 10)],
    "features": {10: [-1, 2], 20: [3, 0.25], 30: [0.5, 1.5], 40: [0, 8]},
    "train": {10: 0, 30: 1},
    "valid": {20: 2},
    "test": {40: 1},
}


@pytest.fixture
def read(tmp_path):
    def run(nodes=NODES, edges=EDGES, meta=META, encoding="utf-8", directed=False):
        for name, text in {"meta.yaml": meta, "nodes.csv": nodes, "edges.csv": edges}.items():
            if text is not None:
                (tmp_path / name).write_bytes(text.encode(encoding))
        return read_data(tmp_path, directed=directed)

    return run


def separated_by(separator):
    return lambda text: re.sub(r'("[^"]*")|,', lambda match: match[1] or separator, text)


SAVED_AS = {
    "clean": str,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": separated_by("\t"),
    "semicolons": lambda text: "sep=;\n" + separated_by(";")(text),
    "stray spaces": separated_by(" , "),
    "upper case": str.upper,
    "title and empty rows": lambda text: "My graph,,\n\n" + text.replace("\n", "\n,,\n\n# checked\n"),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "joined files": lambda text: text + "\ufeff" + text.splitlines()[0],
    "a fence": lambda text: f"```csv\n{text}```\n",
    "numpy.savetxt": lambda text: "# " + text,
    "brackets": lambda text: re.sub(r'"(.*),(.*)"', r"[\1 \2]", text),
    "flags as numbers": lambda text: text.replace("True", "1").replace("False", "0"),
    "ids as floats": lambda text: text.replace("10,20", "10.0,20.0").replace("\n40,1", "\n40.0,1.0"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(read, form):
    assert graph_content(read(SAVED_AS[form](NODES), SAVED_AS[form](EDGES))) == CONTENT


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(read, encoding):
    assert graph_content(read(encoding=encoding)) == CONTENT


def test_the_graph_is_the_one_that_dgl_reads(read, tmp_path):
    dgl = pytest.importorskip("dgl")
    ours, theirs = read(directed=True), dgl.data.CSVDataset(str(tmp_path), verbose=False)[0]
    assert np.array_equal(ours.feature_rows(), theirs.ndata["feat"])
    assert np.array_equal(ours.labels, theirs.ndata["label"])
    assert np.array_equal(ours.mask("valid"), theirs.ndata["val_mask"])
    assert np.array_equal(ours.indices, theirs.adj_tensors("csc")[1])


def test_meta_is_optional_and_can_rename_columns(read):
    assert graph_content(read(meta=None)) == CONTENT
    meta = META + "  src_id_field: From\n  dst_id_field: To\n  etype: [a, likes, a]\n"
    assert graph_content(read(edges="To,From\n20,10\n10,30\n", meta=meta)) == CONTENT


def test_text_ids_and_multilabel_targets_reach_the_partition(read, partition_here, tmp_path):
    nodes = 'node_id,feat,label,train_mask\nZoë,1,"1,0,1",yes\n007,2,"0,0,1",yes\nNA,3,,no\n'
    read(nodes, "src_id,dst_id\nZoë,NA\n7,007\n")
    partition, folder = partition_here(tmp_path)
    content = partition_content(partition, folder)
    assert (partition.multilabel, partition.classes) == (True, 3)
    assert content["train"] == {"Zoë": [1, 0, 1], "007": [0, 0, 1]}
    assert content["edges"] == [("007", "007"), ("NA", "Zoë"), ("Zoë", "NA")]


REFUSED = {
    "edges.csv, line 4: node '99' is not in nodes.csv": {"edges": EDGES + "10,99\n"},
    "edges.csv, line 1: node '99' is not": {"edges": "10,99\n"},
    "edges.csv has no two columns of node ids": {"edges": "10\n20\n"},
    "line 2: this is not CSV (a quote is not closed)": {"edges": 'src,dst,note\n10,20,"a\n30,10,b\n'},
    "nodes.csv has no header row": {"nodes": "0.5,10,0\n1.5,20,1\n"},
    "It is empty": {"edges": ""},
    "lists node 10 more than once": {"nodes": NODES.replace("40,", "10,")},
    "line 2: this row has 7 cells": {"nodes": NODES.replace('"', "")},
    "line 5: this row has 3 cells": {"nodes": NODES[:-22]},
    "line 3: feat is '2.0', which has 1 values": {"nodes": NODES.replace("-1.0,", "")},
    "line 4: feat is infinite": {"nodes": NODES.replace("3.0,", "1e99,")},
    "line 2: train_mask is 'maybe'": {"nodes": NODES.replace("True", "maybe", 1)},
    "line 2: label is 'cat'": {"nodes": NODES.replace("30,1", "30,cat")},
    "line 2: feat is \"open('x')\"": {"nodes": NODES.replace("0.5,1.5", "open('x')")},
    "line 2: feat is '0,5', where a comma could be": {"nodes": "node_id;feat;label;train\n1;0,5;0;1\n"},
    "line 5: this is not UTF-8": {"nodes": NODES.replace("40", "é"), "encoding": "cp1252"},
    "two columns named": {"nodes": NODES.replace("test_mask", "Label")},
    "no column that is plainly the label": {"nodes": NODES.replace("label", "lable")},
    "lists no nodes": {"nodes": NODES.splitlines()[0]},
    "line 3: a second graph": {"nodes": "graph_id,node_id,feat,label,train\n0,1,1,0,1\n1,1,1,0,1\n"},
    "needs an etype of three words": {"meta": META + "- file_name: likes.csv\n"},
    "Did you mean separator?": {"meta": META + "seperator: ';'\n"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_files_are_named(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(**REFUSED[message])
