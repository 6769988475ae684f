"""The real installer, venv and pip, with a toy package, indexes in folders, and an ssh that stays here."""

import os
import shlex
import socket
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dgtp_launch.cluster.install import package, remote
from dgtp_launch.cluster.install.bundle import download_wheels
from dgtp_launch.cluster.install.installer import install_on_hosts
from dgtp_launch.cluster.install.package import Package, installed_version
from dgtp_launch.cluster.ssh import INSTALL_FOLDER
from dgtp_launch.spec.hosts import Host
from dgtp_launch.spec.progress import Progress
from tests.running import cli

TORCH = installed_version("torch")


def publish(index, name, version):
    stem = f"{name.replace('-', '_')}-{version}"
    (index / name).mkdir(parents=True)
    with zipfile.ZipFile(wheel := index / name / f"{stem}-py3-none-any.whl", "w") as archive:
        archive.writestr(
            f"{stem}.dist-info/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}"
        )
        archive.writestr(f"{stem}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr(f"{stem}.dist-info/RECORD", "")
    (index / name / "index.html").write_text(f'<!DOCTYPE html><a href="{wheel.name}">{wheel.name}</a>')


class Lab:
    """A host named `a-tcsh` has the home `a` and the login shell tcsh."""

    def __init__(self, folder):
        self.folder = folder
        publish(folder / "index", "torch", TORCH)
        publish(folder / "index", "torch-geometric", installed_version("torch-geometric"))
        publish(folder / "cpu", "torch", f"{TORCH}+cpu")
        self.cpu_index = (folder / "cpu").as_uri()
        self.code = folder / "source/dgtp_launch"
        (self.code / "cluster/agent").mkdir(parents=True)
        (self.code / "cluster/agent/__main__.py").touch()
        (folder / "bin").mkdir()
        index = shlex.quote((folder / "index").as_uri())
        (folder / "bin/ssh").write_text(
            '#!/bin/sh\nwhile [ "$1" != -- ]; do shift; done\n'
            '[ "$2" != down ] || { echo "Permission denied (publickey)." >&2; exit 255; }\n'
            '[ "$2" = "${2#*busy}" ] || ! mkdir "$0.dropped" 2>/dev/null ||\n'
            '    { echo "kex_exchange_identification: read: Connection reset by peer" >&2; exit 255; }\n'
            f'home={shlex.quote(str(folder))}/${{2%%-*}}; mkdir -p "$home"; printf Welcome\n'
            f'exec env -i "HOME=$home" "PATH=$PATH" PIP_CONFIG_FILE=/dev/null PIP_INDEX_URL={index} '
            '"${2##*-}" -c "$3"\n'
        )
        (folder / "bin/ssh").chmod(0o755)

    def install(self, *names, gpus=0, python=sys.executable, **options):
        dependencies = ["torch", "absent; python_version < '3'"]
        package = Package(self.code, "0.1.0", ">=3.10", dependencies, {}, "")
        hosts = [Host(host=name, name=name, gpus=gpus if name == names[-1] else 0) for name in names]
        return [each.text for each in install_on_hosts(package, hosts, Progress(), python=python, **options)]

    def packages(self, home):
        (folder,) = (self.folder / home / INSTALL_FOLDER).glob("lib/*/site-packages")
        return folder


@pytest.fixture
def lab(tmp_path, monkeypatch):
    made = Lab(tmp_path / "it's a lab")
    monkeypatch.setenv("PATH", f"{made.folder / 'bin'}:{os.environ['PATH']}")
    return made


def test_a_shared_home_is_installed_once_by_two_launchers_and_follows_the_code_and_the_gpus(lab):
    names = ["a-1-sh", "a-2-sh", "a-3-sh"]
    (lab.code / "old.py").touch()
    with ThreadPoolExecutor() as pool:
        both = [pool.submit(lab.install, *names, cpu_index=lab.cpu_index) for _ in range(2)]
    first, second = sorted(future.result() for future in both)
    assert first[0].startswith(f"a-1-sh: installed in ~/{INSTALL_FOLDER}")
    assert first[0].endswith(f"torch {TORCH}+cpu.")
    assert second[0].startswith("a-1-sh: up to date")
    assert (
        first[1:] == second[1:] == [f"{name}: shares ~/{INSTALL_FOLDER} with a-1-sh." for name in names[1:]]
    )
    assert list(lab.packages("a").glob("torch_geometric-*"))

    (lab.code / "old.py").rename(lab.code / "new.py")
    (lab.packages("a") / "dgtp_launch/stray.py").touch()
    assert lab.install(*names, gpus=1, cpu_index=lab.cpu_index)[0].endswith(f"torch {TORCH}.")
    assert [path.name for path in (lab.packages("a") / "dgtp_launch").glob("*.py")] == ["new.py"]
    left = sorted(path.name for path in (lab.folder / "a" / INSTALL_FOLDER).parent.iterdir())
    assert left == ["environments.json", "install.lock", "venv"]


def test_a_closed_cpu_index_a_refused_login_and_a_dropped_one_stop_nothing_else(lab):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        down, up = lab.install("down", "a-busy-sh", cpu_index=f"http://127.0.0.1:{closed.getsockname()[1]}")
    assert "down: not installed.\n  Permission denied (publickey).\n  Make `ssh down` work" in down
    assert f"torch {TORCH}. The index of torch's CPU builds did not supply one" in up
    assert (lab.folder / "bin/ssh.dropped").exists()


@pytest.mark.slow
def test_a_wheel_folder_that_lacks_something_is_named_and_a_full_one_needs_no_index(lab):
    (wheels := lab.folder / "wheels").mkdir()
    (wheels / "dgtp_launch-9.0-py3-none-any.whl").write_text("from another day")
    for source, words in (("cpu/torch", "that --download filled"), ("index/torch-geometric", "+cpu.")):
        (wheel,) = (lab.folder / source).glob("*.whl")
        wheel.rename(wheels / wheel.name)
        assert words in lab.install("a-sh", wheels=wheels)[0]


@pytest.mark.slow
def test_a_launcher_whose_versions_are_on_no_index_installs_and_downloads_what_is(lab, monkeypatch):
    publish(lab.folder / "index", "dgl", "1.1.3")
    monkeypatch.setattr(package, "installed_version", {"torch": "2.4.9", "dgl": "2.4.0"}.get)
    own = Package(lab.code, "0.1.0", ">=3.10", ["torch", "dgl"], {}, f"torch=={TORCH}\ndgl==1.1.3")
    hosts = [Host(host="a-sh", name="a-sh", gpus=0)]
    (outcome,) = install_on_hosts(own, hosts, Progress(), python=sys.executable, cpu_index=lab.cpu_index)
    replaced = "pip finds no dgl 2.4.0, which the launcher has, so it took 1.1.3."
    assert outcome.installed, outcome.text
    assert f"torch {TORCH}+cpu. pip finds no torch 2.4.9" in outcome.text
    assert outcome.text.endswith(replaced)

    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_INDEX_URL", (lab.folder / "index").as_uri())
    assert replaced in download_wheels(own, wheels := lab.folder / "wheels")
    assert {path.name.partition("-")[0] for path in wheels.iterdir()} == {"dgl", "dgtp_launch", "torch"}
    hosts = [Host(host="b-sh", name="b-sh")]
    assert replaced in install_on_hosts(own, hosts, Progress(), python=sys.executable, wheels=wheels)[0].text


def test_a_full_quota_is_not_blamed_on_the_internet():
    failed = subprocess.CompletedProcess([], 1, "OSError: [Errno 122] Disk quota exceeded")
    with pytest.raises(remote.Failure, match="a link to a larger disk"):
        remote.require(failed, "If this host has no internet")


@pytest.mark.parametrize(
    "shell", ["sh", *(pytest.param(s, marks=pytest.mark.root) for s in ("tcsh", "fish"))]
)
def test_an_odd_path_to_python_stays_text_in_any_login_shell(lab, shell):
    name = "it's $(touch run) !x \\\\ python"
    assert f"~/{name} is not a Python 3.10 to 3.14" in lab.install(f"a-{shell}", python=f"~/{name}")[0]
    (lab.folder / "a" / name).symlink_to(Path(sys.executable).resolve())
    (in_the_way := (lab.folder / "a" / INSTALL_FOLDER).parent).parent.mkdir(parents=True, exist_ok=True)
    in_the_way.touch()  # so that it starts, and ends early
    assert "File exists. Check its rights" in lab.install(f"a-{shell}", python=f"~/{name}")[0]


def test_hosts_that_share_a_home_but_not_a_python_get_an_environment_each(tmp_path, monkeypatch):
    def settle(kind, *names):
        monkeypatch.setattr(remote, "kind", lambda: kind)
        register = remote.Register(tmp_path / "venv", tmp_path / "hosts")
        folder, keep = register.choose(list(names))
        register.enter(folder, list(names))
        register.link(folder, list(names))
        return folder.name, keep, {link.name: link.resolve().name for link in tmp_path.glob("hosts/*")}

    assert settle("old", "a", "b") == ("venv", False, {})
    assert settle("new", "c") == ("venv-new", False, {"c": "venv-new"})
    assert settle("old", "c") == ("venv", True, {})
    assert settle("new", "b", "c") == ("venv-new", True, {"b": "venv-new", "c": "venv-new"})
    assert settle("newest", "a")[:2] == ("venv", False)  # its last user has been upgraded


def test_the_hosts_side_needs_only_the_standard_library():
    subprocess.run(
        [sys.executable, "-I", "-S", "-c", f"import runpy; runpy.run_path({remote.__file__!r})"], check=True
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "Add --hosts FILE"),
        ("--hosts hosts.txt --wheels none", "none holds no wheels"),
        ("--hosts hosts.txt --download wheels", "--download visits no host"),
        ("--hosts hosts.txt --python=", "is not a path"),
    ],
)
def test_bad_flags_are_explained(lab, arguments, words):
    (lab.folder / "hosts.txt").write_text("down")
    assert words in cli("install", *arguments.split(), status=2, cwd=lab.folder).stderr
