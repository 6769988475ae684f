"""Which Python scripts/run takes. Each is a stand-in that claims a version, and whose pip takes notes."""

import shlex
import subprocess
import sys

import pytest

from tests.running import REPOSITORY

STAND_IN = """#!/bin/bash
version=VERSION
case "$1 $2" in
"-m venv") rm -rf "$4"; mkdir -p "$4/bin" "$4/lib/python$version"; cp "$0" "$4/bin/python"
    echo "echo ran on $version" >"$4/bin/dgtp-launch"; chmod +x "$4/bin/dgtp-launch" ;;
"-m pip") echo "$version" >>installs ;;
"-c import pip" | "-c import ensurepip") ;;
"--version ") echo "Python $version" ;;
*) exec REAL -S -c "import sys; sys.version_info = (${version/./, }); sys._base_executable = '$0'; $2" ;;
esac
"""


@pytest.fixture
def clone(tmp_path):
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/run", "scripts/environment.sh", "pyproject.toml", "constraints.txt"):
        (tmp_path / name).symlink_to(REPOSITORY / name)
    (tmp_path / "bin").mkdir()
    return tmp_path


def python(path, version):
    path.write_text(STAND_IN.replace("VERSION", version).replace("REAL", shlex.quote(sys.executable)))
    path.chmod(0o755)
    return str(path)


def run(clone, **settings):
    environment = {"PATH": f"{clone / 'bin'}:/usr/bin:/bin", **settings}
    return subprocess.run([clone / "scripts/run"], env=environment, capture_output=True, text=True)


def test_the_systems_python_is_used_and_its_environment_kept_until_another_is_named(clone):
    python(clone / "bin/python3", "3.13")
    assert run(clone).stdout == "ran on 3.13\n"
    python(clone / "bin/python3", "3.14")
    assert run(clone).stdout == "ran on 3.13\n"
    assert run(clone, PYTHON=python(clone / "mine", "3.10")).stdout == "ran on 3.10\n"
    assert run(clone).stdout == "ran on 3.10\n"
    assert (clone / "installs").read_text().split() == ["3.13", "3.10"]


def test_an_environment_whose_python_was_removed_is_made_again(clone):
    python(clone / "bin/python3", "3.12")
    run(clone)
    (clone / ".venv/bin/python").unlink()
    python(clone / "bin/python3", "3.14")
    assert run(clone).stdout == "ran on 3.14\n"


@pytest.mark.parametrize("version", ["3.9", "3.15"])
def test_an_unsupported_python_is_told_the_way_out_and_costs_no_environment(clone, version):
    python(clone / "bin/python3", "3.13")
    run(clone)
    done = run(clone, PYTHON=python(clone / "mine", version))
    assert done.returncode == 2
    assert f"Found: Python {version}" in done.stderr
    assert "PYTHON=/path/to/python3.13" in done.stderr
    assert run(clone).stdout == "ran on 3.13\n"
    assert (clone / "installs").read_text().split() == ["3.13"]
