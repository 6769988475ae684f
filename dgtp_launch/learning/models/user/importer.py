"""Importing a user's files from memory, so that nothing of them reaches a host's disk."""

import importlib
import linecache
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from dgtp_launch.spec.errors import InputError, suggestion
from dgtp_launch.spec.model import ModelCode, SourceFile

_MAIN = "user_model"


class _Importer(MetaPathFinder, Loader):
    def __init__(self, code: ModelCode) -> None:
        # Inside its package, where it has one, so that its relative imports work.
        self.main = f"{code.package}.{Path(code.path).stem}" if code.package else _MAIN
        self._files = code.modules | {self.main: SourceFile(path=code.path, source=code.source)}
        self._folders = {
            name.rsplit(".", up)[0] for name in self._files for up in range(1, name.count(".") + 1)
        }

    def forget_modules(self) -> None:
        tops = {name.partition(".")[0] for name in self._files}
        for name in [name for name in sys.modules if name.partition(".")[0] in tops]:
            del sys.modules[name]

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not (file := self._files.get(name)):
            return ModuleSpec(name, self, is_package=True) if name in self._folders else None
        spec = ModuleSpec(name, self, origin=file.path, is_package=file.is_package)
        spec.has_location = True
        return spec

    def exec_module(self, module: ModuleType) -> None:
        if file := self._files.get(module.__name__):
            # For tracebacks, and for PyG and TorchScript, which read a class's source.
            lines = [f"{line}\n" for line in file.source.split("\n")]
            linecache.cache[file.path] = (len(file.source), None, lines, file.path)
            exec(compile(file.source, file.path, "exec", dont_inherit=True), module.__dict__)


def import_libraries(code: ModelCode) -> None:
    """Before the generators are seeded, so that it makes no difference whether a process had them already."""
    for library in code.libraries:
        with suppress(Exception):  # the line that needs it explains the failure
            importlib.import_module(library)


def import_model(code: ModelCode) -> ModuleType:
    """Its files stay importable, for imports inside functions, until another model's take their place."""
    if code.installed:
        return importlib.import_module(code.path)
    importer = _Importer(code)
    earlier = [finder for finder in sys.meta_path if isinstance(finder, _Importer)]
    for each in (*earlier, importer):
        each.forget_modules()
    sys.meta_path[:] = [importer, *(finder for finder in sys.meta_path if finder not in earlier)]
    return importlib.import_module(importer.main)


def find_builder(code: ModelCode) -> Callable[..., Any]:
    """The class or function that --model names."""
    names = vars(import_model(code))
    if not callable(build := names.get(code.name)):
        known = [name for name, value in names.items() if isinstance(value, type)] or ["a class"]
        raise InputError(f"{Path(code.path).name} defines no {code.name}. {suggestion(code.name, known)}")
    if isinstance(build, nn.Module):
        raise InputError(f"{code.name} is a model that is built already. Name its class, or a function.")
    return build


@contextmanager
def removing_generated_files() -> Iterator[None]:
    """PyG writes a module to the temporary folder for each kind of layer, and never removes it."""
    before, wrote_none = set(sys.modules), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # or importing it would leave a __pycache__ there too
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_none
        for name in sys.modules.keys() - before:
            file = Path(getattr(getattr(sys.modules[name], "__spec__", None), "origin", None) or "")
            if file.name.startswith(f"{name}_") and file.parent == Path(tempfile.gettempdir()):
                file.unlink(missing_ok=True)
