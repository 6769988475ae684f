import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from dgtp_launch.cluster.install import package
from tests.running import REPOSITORY

PACK = "import sys, pathlib, dgtp_launch.cluster.install.package as p; "
PACK += "print(p.write_wheel(p.own_package(), pathlib.Path(sys.argv[1])))"


def contents(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def dependencies(files):
    (text,) = (content.decode() for name, content in files.items() if name.endswith("/METADATA"))
    return {Requirement(line[14:]) for line in text.splitlines() if line.startswith("Requires-Dist:")}


def repacked(source, folder):
    """The wheel that `install` would send, if pip had installed the launcher from `source`."""
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", folder / "site", source], check=True)
    only_there = os.environ | {"PYTHONPATH": str(folder / "site")}
    printed = subprocess.check_output(
        [sys.executable, "-c", PACK, folder], cwd=folder, env=only_there, text=True
    )
    return contents(printed.strip())


@pytest.mark.slow
def test_an_installation_from_an_sdist_sends_what_the_clone_sends(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--sdist", "-o", tmp_path, REPOSITORY], check=True)
    installed = repacked(*tmp_path.glob("*.tar.gz"), tmp_path)
    cloned = contents(package.write_wheel(package.own_package(), tmp_path))
    assert installed.keys() == cloned.keys()
    assert dependencies(installed) == dependencies(cloned)
    differing = {Path(name).name for name in cloned if installed[name] != cloned[name]}
    assert differing <= {"METADATA", "RECORD"}


@pytest.mark.slow
def test_an_installation_from_git_sends_its_own_files(tmp_path):
    sent = repacked(f"git+file://{REPOSITORY}", tmp_path)
    code = {name: content for name, content in sent.items() if name.startswith("dgtp_launch/")}
    assert "dgtp_launch/report/page.html" in code
    assert all((tmp_path / "site" / name).read_bytes() == content for name, content in code.items())


@pytest.mark.parametrize("minor", range(10, 15))
@pytest.mark.parametrize("machine", ["x86_64", "aarch64", "ppc64le"])
def test_every_python_gets_pymetis_and_dgl_only_where_it_has_a_wheel(minor, machine):
    host = {"python_version": f"3.{minor}", "platform_machine": machine}
    wanted = map(Requirement, package.own_package().dependencies)
    names = {each.name for each in wanted if not each.marker or each.marker.evaluate(host)}
    assert "pymetis" in names
    assert ("dgl" in names) == (minor < 12 and machine != "ppc64le")


def test_hosts_get_the_tested_versions_unless_the_launcher_has_another_torch(monkeypatch):
    tested = "# Tested.\nsympy==1.14.0\ntorch==2.13.0\ntorch_geometric==2.8.1\n"
    own = package.Package(Path(), "1", "", ["torch"], {}, tested)
    versions = {"torch": "2.13.0", "torch-geometric": "2.7.0"}
    monkeypatch.setattr(package, "installed_version", versions.get)
    assert package.constraints(own).split() == ["sympy==1.14.0", "torch==2.13.0", "torch-geometric==2.7.0"]
    assert package.requirements(own).split() == ["torch", "torch-geometric"]
    monkeypatch.setattr(package, "installed_version", {"torch": "2.6.0"}.get)
    assert package.constraints(own).split() == ["torch==2.6.0"]
    assert package.requirements(own).split() == ["torch"]
