"""The hosts' side of an installation. Its text is sent over SSH, so it may import only the standard library.

A request is one line of JSON on the input, and the answer is the last line of the output.
"""

import contextlib
import errno
import fcntl
import hashlib
import json
import os
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ANSWER_PREFIX = "dgtp-install: "
_GPU_DEVICES = ("/dev/nvidiactl", "/proc/driver/nvidia/gpus", "/usr/lib/wsl/lib/libcuda.so.1")
_DAY_SECONDS = 86_400
_MAKE_ROOM = (
    "A disk or a quota is full. Free some space, or make ~/.local/share/dgtp-launch a link to a larger disk. "
    "pip also unpacks into TMPDIR."
)
_VERSION = "import sys; from importlib.metadata import version; print(version(sys.argv[1]))"


class Failure(Exception):
    """Its text goes to the user."""


def base_python() -> str:
    """Not `python3`, which may mean another version on the next host that shares this home."""
    return os.path.realpath(getattr(sys, "_base_executable", sys.executable))


def kind() -> str:
    """Hosts of one kind can use one environment."""
    where = hashlib.sha256(f"{base_python()} {platform.libc_ver()}".encode()).hexdigest()[:8]
    return f"{sys.version_info[0]}.{sys.version_info[1]}-{platform.machine()}-{where}"


def survey(venv: Path, token: str, name: str) -> dict[str, Any]:
    """The first host to leave this visit's mark names the home. A copied disk would repeat a lasting mark."""
    venv.parent.mkdir(parents=True, exist_ok=True)
    for old in venv.parent.glob("visit-*"):
        with contextlib.suppress(OSError):
            if time.time() - old.lstat().st_mtime > _DAY_SECONDS:
                old.unlink()
    mark, home = venv.with_name(f"visit-{token}"), name
    with contextlib.suppress(FileExistsError):
        mark.symlink_to(name)  # atomic on NFS too
    with contextlib.suppress(FileNotFoundError):  # NFS may still remember its absence; the lock covers that
        home = str(mark.readlink())
    return {"home": home, "kind": kind(), "gpu": any(Path(path).exists() for path in _GPU_DEVICES)}


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    with (folder / "install.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
        except OSError as error:  # as in spec/files/locks.py, which is not here yet
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, 524):
                raise
        yield


def run(*argv: str | Path) -> subprocess.CompletedProcess[str]:
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    return subprocess.run(argv, **streams, stderr=subprocess.STDOUT, text=True, errors="replace")


def require(done: subprocess.CompletedProcess[str], advice: str) -> None:
    if done.returncode:
        if any(os.strerror(number) in done.stdout for number in (errno.ENOSPC, errno.EDQUOT)):
            advice = _MAKE_ROOM
        raise Failure("\n".join([*done.stdout.strip().splitlines()[-10:], advice]))


def pinned_version(tested: dict[str, str], name: str) -> str:
    return tested.get(name, "").partition("==")[2].partition(";")[0].strip()


def constraints(tested: dict[str, str], versions: dict[str, str]) -> str:
    """`tested` has a line for each package. `versions` go before those, and an empty one is left to pip."""
    pins = {name: version and f"{name}=={version}" for name, version in versions.items()}
    if "torch" in pins and pins["torch"] != tested.get("torch"):
        tested = {}  # another torch may not accept them
    return "\n".join(filter(None, (tested | pins).values()))


def offered(python: str | Path, package: str, source: list[str]) -> set[str]:
    """The versions that pip finds for this Python, without their builds."""
    done = run(python, "-I", "-m", "pip", "index", "versions", "--retries", "1", *source, package)
    listed = re.search(r"^Available versions: (.*)", done.stdout, re.MULTILINE)
    return {version.partition("+")[0] for version in listed[1].split(", ")} if listed else set()


def obtainable(
    wanted: dict[str, str], tested: dict[str, str], offers: Callable[[str], set[str]]
) -> dict[str, str]:
    """A version that is not on offer gives way to the tested one, or else to any."""
    versions = dict(wanted)
    for name, version in wanted.items():
        # With nothing on offer the index is out of reach, or this Python needs no such package.
        if (choices := offers(name)) and version not in choices:
            usual = pinned_version(tested, name)
            versions[name] = usual if usual in choices else ""
    return versions


class Environment:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.packages = folder / f"lib/python{sys.version_info[0]}.{sys.version_info[1]}/site-packages"

    def python(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        return run(self.folder / "bin/python", "-I", *arguments)

    def pip_install(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        quiet = ["--quiet", "--no-input", "--disable-pip-version-check"]
        return self.python("-m", "pip", "install", *quiet, "--no-cache-dir", "--no-user", *arguments)

    def version(self, package: str) -> str:
        done = self.python("-c", _VERSION, package)
        return "" if done.returncode else done.stdout.strip()

    def create(self, keep: bool) -> None:
        if not (keep and self.packages.is_dir() and self.version("pip")):
            made = run(base_python(), "-I", "-m", "venv", "--clear", self.folder)
            require(
                made, "Python could not make an environment. Check the disk, or name another with --python."
            )

    def holds(self, wheel: Path) -> bool:
        paths = [path.relative_to(self.packages) for path in (self.packages / "dgtp_launch").rglob("*")]
        here = {str(path) for path in paths if "__pycache__" not in path.parts}
        with zipfile.ZipFile(wheel) as archive:
            wanted = {name: archive.read(name) for name in archive.namelist() if not name.endswith("/RECORD")}
        return all(name in wanted or (self.packages / name).is_dir() for name in here) and all(
            (self.packages / name).is_file() and (self.packages / name).read_bytes() == content
            for name, content in wanted.items()
        )

    def choose_torch(self, version: str, gpu: bool, cpu_index: str | None, source: list[str]) -> str:
        """Returns a remark if the build that suits the hosts cannot be had."""
        present = self.version("torch")
        if gpu and present.endswith("+cpu"):
            # Unlike ==, === does not accept the same version's CPU build.
            exact = f"torch==={version or present.removesuffix('+cpu')}"
            if self.pip_install(*source, "--no-deps", "--force-reinstall", exact).returncode:
                return "Only the CPU build of torch could be had, so the GPUs will not be used."
        elif not gpu and cpu_index and version and present.partition("+")[0] != version:
            briefly = ["--retries", "1", "--timeout", "15"]
            if self.pip_install(
                *briefly, "--index-url", cpu_index, "--no-deps", f"torch=={version}"
            ).returncode:
                return "The index of torch's CPU builds did not supply one, so pip chose the build."
        return ""


def unpack(work: Path) -> None:
    (work / "wheels").mkdir()
    with tarfile.open(fileobj=sys.stdin.buffer, mode="r|") as archive:
        for member in archive:
            content = archive.extractfile(member)
            assert content
            with (work / member.name).open("wb") as file:
                shutil.copyfileobj(content, file)


class Register:
    """Which hosts use which of a home's environments."""

    def __init__(self, usual: Path, links: Path) -> None:
        self.usual, self.links, self.file = usual, links, usual.with_name("environments.json")
        self.entries: dict[str, dict[str, Any]] = {}
        with contextlib.suppress(FileNotFoundError, ValueError):
            self.entries = json.loads(self.file.read_text())

    def choose(self, names: list[str]) -> tuple[Path, bool]:
        """A folder for these hosts, and whether what it holds can be kept."""
        for folder, entry in self.entries.items():
            if entry["kind"] == kind():
                return self.usual.with_name(folder), True
        if self.usual.name not in self.entries:  # new, or from before there was a register
            return self.usual, os.path.realpath(self.usual / "bin/python") == base_python()
        if set(self.entries[self.usual.name]["hosts"]) <= set(names):
            return self.usual, False
        return self.usual.with_name(f"{self.usual.name}-{kind()}"), False

    def enter(self, folder: Path, names: list[str]) -> None:
        for entry in self.entries.values():
            entry["hosts"] = sorted(set(entry["hosts"]) - set(names))
        others = self.entries.get(folder.name, {}).get("hosts", [])
        self.entries[folder.name] = {"kind": kind(), "hosts": others + names}
        (new := self.file.with_suffix(".new")).write_text(json.dumps(self.entries, indent=2))
        new.replace(self.file)

    def link(self, folder: Path, names: list[str]) -> None:
        """A launcher tries a host's link before the usual folder."""
        for name in names:
            (self.links / name).unlink(missing_ok=True)
            if folder != self.usual:
                self.links.mkdir(exist_ok=True)
                (self.links / name).symlink_to(os.path.relpath(folder, self.links))


def fill(environment: Environment, work: Path, request: dict[str, Any]) -> dict[str, Any]:
    source, advice = [], "pip failed. If this host has no internet, use --download and --wheels."
    if any((work / "wheels").iterdir()):
        source = ["--no-index", "--find-links", str(work / "wheels")]
        system = f"Python {platform.python_version()} on {platform.machine()}"
        advice = f"pip failed. Here --wheels needs a folder that --download filled with {system}."
    cpu_index = None if source else request["cpu_index"]
    own, tested, pins = request["versions"], request["tested"], work / "constraints.txt"

    def attempt(versions: dict[str, str]) -> tuple[subprocess.CompletedProcess[str], str]:
        remark = environment.choose_torch(versions.get("torch", ""), request["gpu"], cpu_index, source)
        pins.write_text(constraints(tested, versions))
        wanted = ["-r", str(work / "requirements.txt"), "-c", str(pins)]
        return environment.pip_install(*source, "--prefer-binary", *wanted), remark

    def offers(name: str) -> set[str]:
        found = offered(environment.folder / "bin/python", name, source)
        return found and found | {environment.version(name).partition("+")[0]}

    versions = own
    done, remark = attempt(versions)
    if done.returncode and (versions := obtainable(own, tested, offers)) != own:
        done, remark = attempt(versions)
    require(done, advice)
    remarks = [remark] + [
        f"pip finds no {name} {own[name]}, which the launcher has, so it took {environment.version(name)}."
        for name in own
        if versions[name] != own[name]
    ]
    (wheel,) = work.glob("*.whl")
    if changed := not environment.holds(wheel):
        shutil.rmtree(environment.packages / "dgtp_launch", ignore_errors=True)  # pip would leave strays
        require(environment.pip_install("--no-index", "--no-deps", "--force-reinstall", wheel), "pip failed.")
    return {"changed": changed, "remarks": remarks, "torch": environment.version("torch")}


def install(usual: Path, request: dict[str, Any]) -> dict[str, Any]:
    usual.with_name(f"visit-{request['token']}").unlink(missing_ok=True)
    with locked(usual.parent), tempfile.TemporaryDirectory(prefix="unpacked-", dir=usual.parent) as work:
        unpack(Path(work))
        register = Register(usual, Path.home() / request["links"])
        folder, keep = register.choose(request["names"])
        (environment := Environment(folder)).create(keep)
        register.enter(folder, request["names"])
        outcome = fill(environment, Path(work), request)
        register.link(folder, request["names"])
        verify(folder)
    return outcome | {"folder": str(folder.relative_to(Path.home())), "python": platform.python_version()}


def verify(folder: Path) -> dict[str, Any]:
    started = Environment(folder).python("-c", "import dgtp_launch.cluster.agent.__main__")
    require(started, f"{folder} does not work on this host. Remove that folder and install again.")
    return {}


def main() -> None:
    os.umask(0o077)
    request = json.loads(sys.stdin.buffer.readline())
    folder = Path.home() / request["folder"]
    try:
        if request["step"] == "survey":
            answer = survey(folder, request["token"], request["name"])
        else:
            answer = install(folder, request) if request["step"] == "install" else verify(folder)
    except (Failure, tarfile.TarError) as error:
        answer = {"error": str(error)}
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        fix = _MAKE_ROOM if is_full else "Check its rights and the disk."
        answer = {"error": f"{error.filename or folder}: {error.strerror}. {fix}"}
    print(f"\n{ANSWER_PREFIX}{json.dumps(answer)}")


if __name__ == "__main__":
    main()
