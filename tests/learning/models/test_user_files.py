"""Finding, sending, keeping and building users' models, whatever library they use."""

import shutil
import sys

import pytest
import torch

from dgtp_launch.learning.models.build import build_model, try_model
from dgtp_launch.learning.models.user.constructor import Construction
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.model_code import keep_model_code, read_model_code
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.model import ModelSpec
from tests.learning.models.helpers import spec_for, write

NET = """
import torch
class Net(torch.nn.Linear):
    def __init__(self, in_size, out_size):
        super().__init__(in_size, out_size)
        self.found = {}
    def forward(self, x, edge_index):
        return super().forward(x)
"""
PROJECTS = {
    "beside": {
        "net.py": "import layers\n" + NET.format("layers.value()"),
        "layers.py": "def value():\n    from tools.deep import more\n    return more.VALUE",
        "tools/deep/__init__.py": "",
        "tools/deep/more.py": "from ..base import VALUE",
        "tools/base.py": "VALUE = 7",
    },
    "relative": {
        "app/nets/net.py": "from . import one\nfrom ..two import TWO\n" + NET.format("one.ONE + TWO"),
        "app/nets/__init__.py": "from .net import Net",
        "app/nets/one.py": "ONE = 3",
        "app/two.py": "TWO = 4",
    },
    "from the project's root": {
        "nets/net.py": "from nets.one import ONE\nfrom stars import *\n" + NET.format("ONE + two.TWO"),
        "nets/one.py": "import importlib\nONE = importlib.import_module('three').THREE",
        "three.py": "THREE = 3",
        "stars/__init__.py": "__all__ = ['two']",
        "stars/two.py": "TWO = 4",
    },
}


@pytest.mark.parametrize("files", PROJECTS.values(), ids=PROJECTS)
def test_imported_files_are_sent_and_kept(tmp_path, files):
    main, *_ = [write(tmp_path / "project" / name, text) for name, text in files.items()]
    write(main.with_name("unused.py"), "SECRET = 1")
    spec, run = spec_for(f"{main}:Net"), RunFolder(tmp_path / "run")
    shutil.rmtree(tmp_path / "project")

    assert build_model(ModelSpec.model_validate_json(spec.model_dump_json())).module.found == 7
    assert list(tmp_path.iterdir()) == []
    assert "SECRET" not in spec.model_dump_json()

    keep_model_code(spec.code, run)
    kept = read_model_code(load_job(None, {"model": f"{main}:Net"}), run)
    assert kept.identity == spec.code.identity != spec.code.source
    assert build_model(spec.model_copy(update={"code": kept})).module.found == 7


def test_one_file_is_its_own_identity_and_nothing_is_run_or_sent_in_vain(tmp_path):
    text = "import random, yaml\nraise SystemExit\nif __name__ == '__main__':\n    import dgl, trainer\n"
    text += NET.format(0)
    for name in ("random.py", "trainer.py"):
        write(tmp_path / name, "")
    code = spec_for(f"{write(tmp_path / 'yaml.py', text)}:Net").code
    assert (code.identity, code.libraries) == (text, [])

    keep_model_code(code, RunFolder(tmp_path / "run"))
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["model.py"]


def test_libraries_are_found_in_imported_files(tmp_path):
    write(tmp_path / "layers.py", "from torch_geometric.nn import GCNConv")
    assert spec_for(f"{write(tmp_path / 'a.py', 'import layers')}:Net").code.libraries == ["torch_geometric"]


def test_a_file_is_a_real_module_with_no_arguments(tmp_path):
    text = (
        "import argparse, inspect\nparser = argparse.ArgumentParser()\nparser.add_argument('-k', default=5)\n"
    )
    text += NET.format("(parser.parse_args().k, __file__, inspect.getsource(Net)[:9])")
    path, ours = write(tmp_path / "my net.py", text), list(sys.argv)
    spec = spec_for(f"{path}:Net")
    path.unlink()
    assert build_model(spec).module.found == (5, str(path), "class Net")
    assert sys.argv == ours


def test_a_declared_encoding_is_honoured(tmp_path):
    (path := tmp_path / "net.py").write_bytes(("# coding: latin-1" + NET.format("'é'")).encode("latin-1"))
    assert build_model(spec_for(f"{path}:Net")).module.found == "é"


@pytest.mark.parametrize(
    ("sibling", "message"),
    [
        ("\n1 / 0", "tools/layers.py, line 2: ZeroDivisionError"),
        ("\nprint 'old'", "tools/layers.py, line 2: SyntaxError"),
        ("import not_installed", "No module named 'not_installed'\nInstall it on this host"),
        ("open(__file__ + '.json')", "Only Python files are sent"),
        ("raise SystemExit(2)", "under `if __name__"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_fix(tmp_path, sibling, message):
    write(tmp_path / "tools/layers.py", sibling)
    with pytest.raises(InputError, match=message):
        try_model(spec_for(f"{write(tmp_path / 'net.py', 'import tools.layers' + NET.format(0))}:Net"))


def test_without_dgl_the_message_gives_the_way_out(tmp_path, monkeypatch):
    spec = spec_for(f"{write(tmp_path / 'net.py', 'import dgl')}:Net")
    with monkeypatch.context() as patch, pytest.raises(InputError) as caught:
        patch.setitem(sys.modules, "dgl", None)
        patch.setattr(sys, "version_info", (3, 13, 0))
        try_model(spec)
    assert "Python 3.13. Install dgtp-launch there under Python 3.10 or 3.11" in str(caught.value)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        torch.cuda.OutOfMemoryError("CUDA"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"),
    ],
)
def test_lack_of_memory_is_not_blamed_on_the_model(tmp_path, error):
    model = build_model(spec_for(f"{write(tmp_path / 'net.py', NET.format(0))}:Net"))
    with pytest.raises(type(error)) as caught, model.blamed():
        raise error
    assert caught.value is error


def built(parameters, *arguments):
    """The input, hidden and output sizes are 10, 8 and 3. There are 2 layers and 40 nodes."""
    build = eval(f"lambda {parameters}: locals()")
    found = Construction(build, "Net", spec_for("sage", *arguments))()
    return [found[name] for name in build.__code__.co_varnames]


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ("a, b, c", [10, 8, 3]),
        ("d, h, k", [10, 8, 3]),
        ("a, b=1, c=1, /", [10, 8, 3]),
        ("*sizes", [(10, 8, 3)]),
        ("i, h, o, hidden_dim=64, num_classes=None, activation=None", [10, 8, 3, 64, None, None]),
        ("in_feats, n_hidden, n_classes, n_layers, activation, dropout", [10, 8, 3, 2, torch.relu, 0.5]),
        ("in_dim, out_dim, hidden_dim=1", [10, 3, 8]),
        ("nfeat, nhid, nclass, nlayers, drop_rate", [10, 8, 3, 2, 0.5]),
        ("a, b, c, nlayers=5, num_layers=5", [10, 8, 3, 5, 2]),
        ("in_feats, out_feats, num_classes", [10, 8, 3]),
        ("in_channels, out_channels, heads=4", [10, 3, 4]),
        ("i, o", [10, 3]),
        ("hidden_channels, out_channels", [8, 3]),
        ("in_channels, hidden_channels, num_layers, out_channels=None", [10, 8, 2, 3]),
        ("num_nodes, num_features, *, num_classes", [40, 10, 3]),
    ],
)
def test_sizes_go_by_name_or_else_by_place(parameters, expected):
    assert built(parameters) == expected


def test_model_arguments():
    parameters = "i, h, o, num_heads, K=1, norm='x', bias=True, activation=None, sizes=(), dropout=0"
    given = [
        "num-heads=4",
        "k=1e-2",
        "norm=none",
        "bias=no",
        "activation=elu",
        "sizes=['1', '2']",
        "dropout=.1",
    ]
    assert built(parameters, *given) == [
        10,
        8,
        3,
        4,
        0.01,
        "none",
        False,
        torch.nn.functional.elu,
        [1, 2],
        0.1,
    ]
    with pytest.raises(InputError, match=r"needs a value for num_heads. Add --model-arg num_heads=VALUE"):
        built(parameters)
    with pytest.raises(InputError, match=r"no parameter num_head. Did you mean num_heads"):
        built(parameters, "num_head=4")
