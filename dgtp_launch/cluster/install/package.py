"""The launcher's own code as a wheel, and the versions to install beside it."""

import base64
import csv
import hashlib
import io
import sys
import zipfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion, Version

import dgtp_launch
from dgtp_launch.cluster.install.remote import pinned_version
from dgtp_launch.spec.errors import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

NAME = "dgtp-launch"
_AS_ON_THE_LAUNCHER = ("torch", "dgl", "torch-geometric")


@dataclass(frozen=True)
class Package:
    folder: Path
    version: str
    requires_python: str
    dependencies: list[str]
    """With their markers, which each host's pip judges for its own Python."""
    scripts: dict[str, str]
    tested_versions: str
    """The text of constraints.txt."""


def installed_version(name: str) -> str | None:
    """Without the build, such as +cpu, which may differ from host to host."""
    try:
        return Version(metadata.version(name) or "").base_version
    except (metadata.PackageNotFoundError, InvalidVersion):
        return None


def _from_clone(folder: Path) -> Package | None:
    """An editable installation's metadata may be older than the clone."""
    file, constraints = folder.with_name("pyproject.toml"), folder.with_name("constraints.txt")
    project = tomllib.loads(file.read_text(encoding="utf-8")).get("project", {}) if file.exists() else {}
    if project.get("name") != NAME:
        return None
    return Package(
        folder,
        project["version"],
        project["requires-python"],
        project["dependencies"],
        project["scripts"],
        constraints.read_text(encoding="utf-8") if constraints.exists() else "",
    )


def _from_installation(folder: Path) -> Package:
    try:
        found = metadata.distribution(NAME)
    except metadata.PackageNotFoundError:
        raise InputError(f"{folder} is neither in a clone nor installed. Install it with pip.") from None
    return Package(
        folder,
        found.version,
        found.metadata["Requires-Python"],
        [line for line in found.requires or [] if "extra ==" not in line],
        {point.name: point.value for point in found.entry_points if point.group == "console_scripts"},
        found.read_text("extra_metadata/constraints.txt") or "",
    )


def own_package() -> Package:
    folder = Path(dgtp_launch.__file__).resolve().parent
    return _from_clone(folder) or _from_installation(folder)


def requirements(package: Package) -> str:
    return "\n".join(
        [*package.dependencies, *["torch-geometric"] * bool(installed_version("torch-geometric"))]
    )


def tested_pins(package: Package) -> dict[str, str]:
    """Each package's line in constraints.txt."""
    lines = [line for line in package.tested_versions.splitlines() if line.strip() and line[0] != "#"]
    return {canonicalize_name(Requirement(line).name): line for line in lines}


def wanted_versions(package: Package) -> tuple[dict[str, str], list[str]]:
    """The launcher's versions of what a model is written against, and a remark on each that is left out."""
    declared = map(Requirement, package.dependencies)
    allowed = {str(canonicalize_name(each.name)): each.specifier for each in declared}
    tested, versions, remarks = tested_pins(package), {}, []
    for name in _AS_ON_THE_LAUNCHER:
        if not (version := installed_version(name)):
            continue
        if name in allowed and version not in allowed[name]:
            remarks.append(f"The launcher's {name} {version} is not supported, so the tested one is taken.")
            version = pinned_version(tested, name)
        versions[name] = version
    return versions, remarks


def _record(files: dict[str, bytes], own_name: str) -> bytes:
    writer = csv.writer(text := io.StringIO())
    for name, content in files.items():
        digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
        writer.writerow([name, f"sha256={digest}", len(content)])
    writer.writerow([own_name, "", ""])
    return text.getvalue().encode()


def write_wheel(package: Package, destination: Path) -> Path:
    """Zip the files that are running now. A build backend would need the source tree and an index."""
    files = {
        path.relative_to(package.folder.parent).as_posix(): path.read_bytes()
        for path in sorted(package.folder.rglob("*"))
        if path.is_file() and "__pycache__" not in path.relative_to(package.folder).parts
    }
    stem = f"dgtp_launch-{package.version}"
    described = {
        "METADATA": [
            "Metadata-Version: 2.1",
            f"Name: {NAME}",
            f"Version: {package.version}",
            f"Requires-Python: {package.requires_python}",
            *(f"Requires-Dist: {line}" for line in package.dependencies),
        ],
        "WHEEL": ["Wheel-Version: 1.0", f"Generator: {NAME}", "Root-Is-Purelib: true", "Tag: py3-none-any"],
        "entry_points.txt": [
            "[console_scripts]",
            *(f"{name} = {to}" for name, to in package.scripts.items()),
        ],
        "extra_metadata/constraints.txt": package.tested_versions.splitlines(),
    }
    for name, lines in described.items():
        files[f"{stem}.dist-info/{name}"] = "".join(f"{line}\n" for line in lines).encode()
    record = f"{stem}.dist-info/RECORD"
    files[record] = _record(files, record)
    with zipfile.ZipFile(wheel := destination / f"{stem}-py3-none-any.whl", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content, zipfile.ZIP_DEFLATED)
    return wheel
