"""Reading a user's model at the launcher, and keeping a copy with the run."""

import os
import re
from pathlib import Path

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.model_imports import OwnFiles, imported_names, parse, read_source
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.stored import load, replacing, save
from dgtp_launch.spec.job import Job
from dgtp_launch.spec.model import Adaptation, ModelCode, SourceFile

_KEPT_MODULES, _KEPT_ADAPTATION = "model_imports", "model_adaptation.json"


def read_model_code(job: Job, run: RunFolder | None) -> ModelCode | None:
    """None for a built-in model. An earlier run uses its own copy, whatever has become of the original."""
    if not job.model or job.built_in_model:
        return None
    original, _, name = job.model.rpartition(":")
    adaptation = _kept_adaptation(run) if run else None
    if re.fullmatch(r"torch_geometric(\.\w+)*(?<!\.py)", original):
        return ModelCode(
            path=original,
            name=name,
            source="",
            libraries=["torch_geometric"],
            installed=True,
            adaptation=adaptation,
        )
    path = run.model_source if run else Path(original)
    source = read_source(path)
    try:
        parse(source)
    except (SyntaxError, ValueError) as error:
        where = f"{path}, line {error.lineno}" if isinstance(error, SyntaxError) else path
        raise InputError(f"{where}: this is not valid Python ({error.args[0]}). Correct it.") from None
    if run:
        modules, package = _kept_modules(run, Path(original), source)
    else:
        found = OwnFiles(Path(os.path.normpath(path.absolute())), source)
        modules, package = found.modules, found.package
    libraries = _libraries([source, *(file.source for file in modules.values())])
    return ModelCode(
        path=original,
        name=name,
        source=source,
        libraries=libraries,
        modules=modules,
        package=package,
        adaptation=adaptation,
    )


def keep_model_code(code: ModelCode, run: RunFolder) -> None:
    """The other files lie as Python would import them, so that folder can go on a `sys.path`."""
    if code.adaptation and code.adaptation != Adaptation():
        save(code.adaptation, run.path / _KEPT_ADAPTATION)
    if code.installed:
        return
    sources = {}
    for name, file in code.modules.items():
        place = name.replace(".", "/") + ("/__init__.py" if file.is_package else ".py")
        sources[run.path / _KEPT_MODULES / place] = file.source
    for path, source in (sources | {run.model_source: code.source}).items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as kept:
            kept.write(source.encode())


def _kept_adaptation(run: RunFolder) -> Adaptation:
    path = run.path / _KEPT_ADAPTATION
    return load(Adaptation, path) if path.exists() else Adaptation()


def _kept_modules(run: RunFolder, original: Path, source: str) -> tuple[dict[str, SourceFile], str]:
    """A model with relative imports is among them itself, which tells its package."""
    folder, modules, package = run.path / _KEPT_MODULES, {}, ""
    is_relative = any(name.startswith(".") for name in imported_names(source))
    for path in sorted(folder.rglob("*.py")):
        parts = path.relative_to(folder).with_suffix("").parts
        file = SourceFile(path=str(path), source=read_source(path))
        modules[".".join(parts[:-1] if file.is_package else parts)] = file
        if is_relative and not package and (path.stem, file.source) == (original.stem, source):
            package = ".".join(parts[:-1])
    return modules, package


def _libraries(sources: list[str]) -> list[str]:
    imported = {name.partition(".")[0] for source in sources for name in imported_names(source)}
    if found := sorted(imported & {"dgl", "torch_geometric"}):
        return found
    # In plain torch, a model is still given DGL's blocks unless it asks for edges.
    return [] if any("edge_index" in source for source in sources) else ["dgl"]
