"""The files that an installation sends to a host."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

from dgtp_launch.cluster.install.package import (
    Package,
    requirements,
    tested_pins,
    wanted_versions,
    write_wheel,
)
from dgtp_launch.cluster.install.remote import constraints, obtainable, offered
from dgtp_launch.spec.errors import InputError, RunError


def _brought_wheels(folder: Path) -> list[Path]:
    """A dgtp-launch among them may be older than the launcher, so it is left out."""
    wheels = [path for path in sorted(folder.glob("*.whl")) if not path.name.startswith("dgtp_launch-")]
    if not wheels:
        raise InputError(f"{folder} holds no wheels. Fill it with: dgtp-launch install --download {folder}")
    return wheels


def write_bundle(package: Package, work: Path, wheels: Path | None) -> dict[str, Path]:
    """Each file by its name on the host."""
    files = {f"wheels/{path.name}": path for path in (_brought_wheels(wheels) if wheels else [])}
    (work / "requirements.txt").write_text(requirements(package))
    own = [write_wheel(package, work), work / "requirements.txt"]
    return {path.name: path for path in own} | files


def download_wheels(package: Package, folder: Path) -> list[str]:
    """For this machine's Python and CPU type. Returns remarks on versions that are not the launcher's."""
    if not importlib.util.find_spec("pip"):
        raise InputError(f"--download needs pip. Add it with: {sys.executable} -m ensurepip")
    tested, (own_versions, remarks) = tested_pins(package), wanted_versions(package)
    versions = obtainable(own_versions, tested, lambda name: offered(sys.executable, name, []))
    with tempfile.TemporaryDirectory() as work:
        Path(work, "constraints.txt").write_text(constraints(tested, versions))
        wanted = ["-r", "requirements.txt", "-c", "constraints.txt"]
        own, *_ = write_bundle(package, Path(work), None)
        command = [sys.executable, "-m", "pip", "wheel", "-w", str(folder.absolute()), *wanted, own]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise RunError("pip could not collect the wheels:\n" + "\n".join(done.stderr.splitlines()[-10:]))
    return remarks + [
        f"pip finds no {name} {version}, which the launcher has, so it took {versions[name] or 'another'}."
        for name, version in own_versions.items()
        if versions[name] != version
    ]
