"""Finding the user's own files that a model imports, without running any of them."""

import ast
import importlib.util
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.text import read_text
from dgtp_launch.spec.limits import MAX_TEXT_FILE_BYTES
from dgtp_launch.spec.model import SourceFile

# A host has loaded these before it sees the model, so a file of the same name could not take their place.
_NEVER_SENT = {*sys.stdlib_module_names, "dgl", "dgtp_launch", "numpy", "torch", "torch_geometric"}
_MOST_BYTES = 16 * MAX_TEXT_FILE_BYTES


def read_source(path: Path) -> str:
    try:
        return read_text(path, "model file")
    except InputError:
        with suppress(OSError, SyntaxError, ValueError, LookupError):  # it may declare its own encoding
            if path.stat().st_size <= MAX_TEXT_FILE_BYTES:
                return importlib.util.decode_source(path.read_bytes())
        raise


def parse(source: str) -> ast.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(source)


def imported_names(source: str) -> list[str]:
    """Dotted names that may be modules. A relative one starts with its dots."""
    try:
        return list(_names_in(parse(source)))
    except (SyntaxError, ValueError, RecursionError):  # a host reports it, if the file is really imported
        return []


def _names_in(tree: ast.AST) -> Iterator[str]:
    waiting = [tree]
    while waiting:
        match node := waiting.pop():
            case ast.If(test=ast.Compare() as test) if ast.unparse(test) == "__name__ == '__main__'":
                waiting += node.orelse
                continue
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                start = "." * node.level + (f"{node.module}." if node.module else "")
                yield from (start + alias.name for alias in node.names)
            case ast.Call(args=[ast.Constant(value=str(name)), *_]):
                is_import = ast.unparse(node.func).endswith(("import_module", "__import__"))
                if is_import and all(part.isidentifier() for part in name.split(".")):
                    yield name
        waiting += ast.iter_child_nodes(node)


class OwnFiles:
    """Imports are looked for beside the model's file and, if that lies in a package, beside the package."""

    def __init__(self, path: Path, source: str) -> None:
        self._path, names = path, imported_names(source)
        dots = max((len(name) - len(name.lstrip(".")) for name in names), default=0)
        names_its_folder = any(name.startswith(f"{path.parent.name}.") for name in names)
        depth = min(max(dots, names_its_folder), len(path.parents) - 1)
        while depth < len(path.parents) - 1 and (path.parents[depth] / "__init__.py").is_file():
            depth += 1
        self._roots = [path.parent, path.parents[depth]]
        self.package = ".".join(path.parts[-1 - depth : -1]) if dots else ""
        self.modules: dict[str, SourceFile] = {}
        if self.package:
            self._check_package()
            self.modules[f"{self.package}.{path.stem}"] = SourceFile(path=str(path), source=source)
            names.append(self.package)
        waiting = [(name, self.package, path) for name in names]
        while waiting:
            for name, file in self._files_for(*waiting.pop()):
                self._add(name, file)
                package = name if self.modules[name].is_package else name.rpartition(".")[0]
                waiting += [(each, package, file) for each in imported_names(self.modules[name].source)]

    def _check_package(self) -> None:
        folders = self._path.parent.relative_to(self._roots[1]).parts
        if any("." in each for each in (*folders, self._path.stem)) or folders[0] in _NEVER_SENT:
            raise InputError(
                f"{self._path} has relative imports, but {self.package}.{self._path.stem} cannot be "
                "its name as a module. Import the files beside it by their plain names."
            )

    def _files_for(self, name: str, package: str, importer: Path) -> Iterator[tuple[str, Path]]:
        """The files not yet found that importing this name would run, outermost first."""
        try:
            parts = importlib.util.resolve_name(name, package).split(".")
        except ImportError:
            return
        if parts[0] in _NEVER_SENT:
            return
        is_own_package = parts[0] == self.package.partition(".")[0]
        for root in self._roots[is_own_package:]:
            # A file named like a library that it imports means the library.
            if found := {key: file for key, file in _along(root, parts) if file != importer}:
                yield from ((key, file) for key, file in found.items() if key not in self.modules)
                return

    def _add(self, name: str, file: Path) -> None:
        try:
            source = read_source(file)
        except InputError as error:  # the import may never be reached
            source = f"raise ImportError({str(error)!r})\n"
        self.modules[name] = SourceFile(path=str(file), source=source)
        if sum(len(each.source) for each in self.modules.values()) > _MOST_BYTES:
            raise InputError(
                f"{self._path} imports over {_MOST_BYTES >> 20} MiB of your files, too much to send along. "
                "Install them on the hosts, and move the model's file away from them."
            )


def _along(folder: Path, parts: list[str]) -> Iterator[tuple[str, Path]]:
    for count, part in enumerate(parts, start=1):
        name = ".".join(parts[:count])
        if part == "*":  # `__all__` may name any of them
            inside = sorted(file for file in folder.glob("*.py") if file.stem.isidentifier())
            yield from ((name[:-1] + file.stem, file) for file in inside if file.stem != "__init__")
        elif (folder / part / "__init__.py").is_file():
            yield name, folder / part / "__init__.py"
        elif (folder / f"{part}.py").is_file():
            yield name, folder / f"{part}.py"
            return
        folder /= part
