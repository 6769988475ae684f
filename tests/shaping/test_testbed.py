"""scripts/testbed itself. test_rates.py covers its link limits, with shaping off."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.testbed import SCRIPT, testbed

pytestmark = pytest.mark.root


def script(*arguments, env=None):
    return subprocess.run([sys.executable, SCRIPT, *arguments], capture_output=True, text=True, env=env)


def over_ssh(bed, index, command):
    argv = bed.ssh_command(index, "sh", "-c", command)
    return subprocess.run([argv[0], "-o", "ConnectTimeout=3", *argv[1:]], capture_output=True, text=True)


def test_testbeds_coexist_and_each_host_has_its_own_files(tmp_path):
    with (
        testbed(tmp_path / "a b", "10mbit,unlimited") as first,
        testbed(tmp_path / "c", "unlimited") as second,
    ):
        assert not set(first.addresses) & set(second.addresses)
        done = over_ssh(first, 1, 'touch /dev/shm/mark; echo "$DGTP_DATA_DIR"')
        assert done.stdout == f"{tmp_path}/a b/host1/data\n"
        assert [line for line in first.leftovers() if "shm" in line] == [
            f"{first.namespaces[1]}: /dev/shm/mark"
        ]
        assert second.leftovers() == []


def test_a_host_can_be_cut_off_and_connected_again(tmp_path):
    with testbed(tmp_path, "unlimited") as bed:
        assert over_ssh(bed, 0, "true").returncode == 0
        bed.set_link(0, up=False)
        assert over_ssh(bed, 0, "true").returncode == 255
        bed.set_link(0, up=True)
        assert over_ssh(bed, 0, "true").returncode == 0


def test_down_ends_its_own_hosts_and_no_others_of_the_same_name(tmp_path):
    with testbed(tmp_path / "live", "unlimited") as bed:
        name = bed.switch.removesuffix("-switch")
        assert "is taken" in script("up", "--dir", tmp_path / "stale", "--name", name).stderr
        (tmp_path / "stale").mkdir()
        (tmp_path / "stale/state.json").write_text(f'{{"namespaces": ["{name}-0"], "mark": "0123abcd"}}')
        assert "No testbed is up" in script("down", "--dir", tmp_path / "stale").stdout
        sleeper = subprocess.Popen(
            bed.root_command(0, "sh", "-c", "echo; exec sleep 60"), stdout=subprocess.PIPE
        )
        sleeper.stdout.readline()
        assert any("sleep 60" in line for line in bed.leftovers())
    assert sleeper.wait(10) == -9
    assert not list(Path("/run/netns").glob(f"{name}-*"))


def test_a_failed_start_leaves_no_namespace(tmp_path):
    (tmp_path / "tc").symlink_to(shutil.which("false"))
    name = f"failed{os.getpid()}"
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = script("up", "--dir", tmp_path, "--name", name, "--links", "unlimited,10mbit", env=environment)
    assert (done.returncode, done.stderr[:3]) == (1, "tc ")
    assert not list(Path("/run/netns").glob(f"{name}-*"))


@pytest.mark.parametrize(("option", "words"), [("--links=10", "has no unit"), ("--name=a/b", "Use letters")])
def test_bad_options_are_named(tmp_path, option, words):
    done = script("up", "--dir", tmp_path, option)
    assert done.returncode == 2
    assert words in done.stderr
