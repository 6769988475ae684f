import os
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from dgtp_launch.cluster.install import package, remote
from dgtp_launch.cluster.probing import probe
from dgtp_launch.spec.errors import InputError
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


TESTED = "# Tested.\nsympy==1.14.0\ntorch==2.13.0\ndgl==1.1.3\n"
OWN = package.Package(Path(), "1", "", ["torch>=2.4,<2.14", "dgl>=1.1.3,!=2.1.*"], {}, TESTED)


def pins(monkeypatch, installed, offers=None):
    monkeypatch.setattr(package, "installed_version", installed.get)
    (versions, remarks), tested = package.wanted_versions(OWN), package.tested_pins(OWN)
    versions = remote.obtainable(versions, tested, lambda name: set((offers or {}).get(name, ())))
    return " ".join(remote.constraints(tested, versions).split()), remarks


def test_hosts_get_the_tested_versions_unless_the_launcher_has_another_torch(monkeypatch):
    found = pins(monkeypatch, {"torch": "2.13.0", "torch-geometric": "2.7.0"})
    assert found == ("sympy==1.14.0 torch==2.13.0 dgl==1.1.3 torch-geometric==2.7.0", [])
    assert package.requirements(OWN).split()[-1] == "torch-geometric"
    assert pins(monkeypatch, {"torch": "2.6.0"}) == ("torch==2.6.0", [])
    assert "torch-geometric" not in package.requirements(OWN)


@pytest.mark.parametrize(
    ("offers", "expected"),
    [
        ({"torch": ["2.4.0", "2.13.0"], "dgl": ["1.1.3", "2.1.0"]}, "torch==2.4.0 dgl==1.1.3"),
        ({"torch": ["2.12.0", "2.13.0"], "dgl": ["2.4.0"]}, "sympy==1.14.0 torch==2.13.0 dgl==2.4.0"),
        ({"torch": ["2.12.0"], "dgl": ["2.4.0"]}, "dgl==2.4.0"),
        ({}, "torch==2.4.0 dgl==2.4.0"),
    ],
)
def test_a_version_that_no_index_has_gives_way_to_the_tested_one_or_to_any(monkeypatch, offers, expected):
    assert pins(monkeypatch, {"torch": "2.4.0", "dgl": "2.4.0"}, offers)[0] == expected


def test_a_launchers_version_outside_our_bounds_is_not_asked_of_the_hosts(monkeypatch):
    found, remarks = pins(monkeypatch, {"torch": "2.15.0", "dgl": "2.1.0"})
    assert found == "sympy==1.14.0 torch==2.13.0 dgl==1.1.3"
    assert remarks[1] == "The launcher's dgl 2.1.0 is not supported, so the tested one is taken."


@pytest.mark.parametrize("built", ["2.6.0.post101", "2.6.0+cu121", "2.6.0a0+df5bbc0", "2.6.0.dev20250101"])
def test_builds_by_conda_and_others_stand_for_their_release(monkeypatch, built):
    monkeypatch.setattr(package.metadata, "version", lambda _: built)
    assert package.installed_version("torch") == "2.6.0"


def test_hosts_must_agree_with_each_other_and_may_differ_from_the_launcher(monkeypatch):
    def compare(*versions):
        agent = SimpleNamespace(install_advice="Install.")
        facts = [SimpleNamespace(versions=each, python="python") for each in versions]
        return probe.compare_versions(
            [SimpleNamespace(name=f"h{n}", facts=each, agent=agent) for n, each in enumerate(facts)]
        )

    monkeypatch.setattr(probe, "installed_versions", lambda: {"torch": "2.6.0.post101", "dgl": "2.4.0"})
    assert compare({"torch": "2.6.1+cpu", "dgl": "1.1.3"}, {"torch": "2.6.0"}) == [
        "The hosts train with dgl 1.1.3, though the launcher has 2.4.0."
    ]
    with pytest.raises(InputError, match=r"h0 has torch 2.5.0 in python, but h1 has 2.6.0. Install."):
        compare({"torch": "2.5.0"}, {"torch": "2.6.0"})
