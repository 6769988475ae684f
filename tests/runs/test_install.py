"""From hosts that have nothing to a finished run."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from dgtp_launch.cluster.ssh import INSTALL_FOLDER
from tests.running import assert_clean, cli, train
from tests.testbed import testbed

pytestmark = [pytest.mark.root, pytest.mark.slow]


def test_hosts_that_share_a_home_install_once_and_train_without_trying_sudo(tmp_path, small_job):
    cli("install", "--download", tmp_path / "wheels")
    with testbed(
        tmp_path / "bed", "unlimited,1gbit,1gbit", login="plain", shared_home=True, shell="/bin/tcsh"
    ) as bed:
        (tmp_path / "hosts.txt").write_text("".join(f"{address} bw=1gbit\n" for address in bed.addresses))
        hosts = ["--hosts", tmp_path / "hosts.txt", "--ssh-config", bed.ssh_config]
        home = bed.home(0)
        # Compiling all of torch takes longer than compiling the part that one run imports.
        (home / ".pip").mkdir()
        (home / ".pip/pip.conf").write_text("[install]\ncompile = false\n")

        flags = ["--wheels", tmp_path / "wheels", "--python", Path(sys.executable).resolve()]
        first, *others = cli("install", *hosts, *flags).stdout.splitlines()
        assert first.startswith(f"{bed.addresses[0]}: installed in ~/{INSTALL_FOLDER}")
        assert others == [
            f"{host}: shares ~/{INSTALL_FOLDER} with {bed.addresses[0]}." for host in bed.addresses[1:]
        ]
        rows = json.loads(cli("check", *hosts, "--json").stdout)["hosts"]
        assert {row["python"] for row in rows} == {str(home / INSTALL_FOLDER / "bin/python")}

        assert train(tmp_path / "run", *hosts, *small_job)["test_accuracy"] > 0.7
        assert_clean(bed)
        assert bed.sudo_attempts() == []
        subprocess.run(bed.ssh_command(0, "sudo", "-n", "true"), capture_output=True)
        assert bed.sudo_attempts()  # so the log would have shown one
