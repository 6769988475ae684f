"""From an exception in a user's model to a message with their line and, where we know it, the fix."""

import errno
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from dgtp_launch.spec.errors import InputError, LaunchError
from dgtp_launch.spec.model import ModelCode

_OUT_OF_MEMORY = re.compile(
    r"out of memory|can't allocate memory|not enough memory|bad_alloc|_ALLOC_FAILED", re.IGNORECASE
)
_ADVICE = {
    "0-in-degree": "Run with --self-loops, or build the layer with allow_zero_in_degree=True.",
    "more than 1 value per channel": "Batch norm needs two nodes or more. Raise --batch-size.",
    "unexpected keyword argument": "Check the keys of --model-arg, and the call on that line.",
    "index out of range in self": "An embedding by node id needs a row for each of the {nodes:,} nodes.",
}


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or bool(
        _OUT_OF_MEMORY.search(str(error))
    )


def _missing_module(name: str) -> str:
    if name == "dgl" and sys.version_info >= (3, 12):
        return (
            f"DGL does not exist for this host's Python {sys.version_info[0]}.{sys.version_info[1]}. "
            "Install dgtp-launch there under Python 3.10 or 3.11, and name that with python= in the "
            "hosts file. Or use a PyG model, or --model sage, gcn or gat."
        )
    if name in ("dgl", "torch_geometric"):
        return f"Install it on this host: {sys.executable} -m pip install {name}"
    return (
        f"Install it on this host, for {sys.executable}. If it is a file of yours, put it beside the "
        "model's file and name it in an import statement, and it is sent along."
    )


class Blame:
    def __init__(self, code: ModelCode, nodes: int) -> None:
        self._path, self._nodes = code.path, nodes
        self._files = {code.path: Path(code.path).name}
        for name, file in code.modules.items():
            self._files[file.path] = "/".join(Path(file.path).parts[-1 - name.count(".") - file.is_package :])
        self.usage = ""
        """How the model is built and called, as far as that is known yet."""
        self.graph = ""
        """The names that the model can look up."""

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """The user's code also gets a command line of its own, with no arguments."""
        ours, sys.argv = sys.argv, [self._path]
        try:
            yield
        except (Exception, SystemExit) as error:
            if isinstance(error, LaunchError) or is_out_of_memory(error):
                raise
            raise InputError(self._message(error)) from error
        finally:
            sys.argv = ours

    def _message(self, error: BaseException) -> str:
        places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno))
        own = [f"{self._files[file]}, line {line}" for file, line in places if file in self._files]
        what = str(error).strip().partition("\n")[0]
        if "0-in-degree" in what:  # the rest is advice about a graph that the user does not hold
            what = "There are 0-in-degree nodes in the graph."
        where = own[-1] if own else self._files[self._path]
        return f"{where}: {type(error).__name__}: {what}\n{self._advice(error)}".strip()

    def _advice(self, error: BaseException) -> str:
        if isinstance(error, ModuleNotFoundError) and error.name:
            return _missing_module(error.name)
        if isinstance(error, SystemExit):
            return 'The file gets no arguments. Put its script part under `if __name__ == "__main__":`.'
        if isinstance(error, FileNotFoundError):
            return "Only Python files are sent to the hosts. Put that file on each host, at the same path."
        known = [advice.format(nodes=self._nodes) for sign, advice in _ADVICE.items() if sign in str(error)]
        if isinstance(error, KeyError):
            return f"{self.usage} {self.graph}"
        return known[0] if known else self.usage
