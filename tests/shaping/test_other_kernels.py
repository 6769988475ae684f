"""Debian's user-mode-linux has SFQ, and its modules can be left out to make kernels that lack HTB or IFB."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.root, pytest.mark.slow]
REPOSITORY = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uml")
    init, results = folder / "init", folder / "results.json"
    init.write_text(
        f"""#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t tmpfs run /run
mkdir /run/lib /run/out; ln -s /usr/lib/uml/modules /run/lib/modules
mount -t hostfs -o {shlex.quote(str(folder))} out /run/out
cd {shlex.quote(str(REPOSITORY))}
{shlex.quote(sys.executable)} -m tests.shaping.uml_guest /run/out/results.json
sync; echo o >/proc/sysrq-trigger; sleep 10
"""
    )
    init.chmod(0o755)
    boot = ["rootfstype=hostfs", "rootflags=/", "ro", "mem=512M", "con=null", "con0=null,fd:1", "quiet"]
    # The guest's processes are the host's too; a process namespace ends them all with the kernel.
    done = subprocess.run(
        [
            "unshare",
            "--pid",
            "--kill-child",
            "timeout",
            "300",
            "linux.uml",
            *boot,
            f"init={init}",
            f"uml_dir={folder}",
        ],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        env=os.environ | {"TMPDIR": str(folder)},
    )
    assert results.exists(), done.stdout + done.stderr
    return json.loads(results.read_text())


def test_traffic_passes_through_sfq_leaves_at_its_rate(guest):
    assert "HTB with SFQ leaves, ingress through IFB" in guest["reason"]
    leaves = [qdisc for qdisc in guest["qdiscs"] if qdisc["kind"] == "sfq"]
    assert [(leaf["dev"], leaf["parent"][:5]) for leaf in leaves] == [("eth0", "d679:")] * 3
    assert sum(leaf["bytes"] > 1_000_000 for leaf in leaves) == 2  # the third flow arrives
    assert all(0.8 < fraction < 1.1 for fraction in guest["fractions"].values()), guest["fractions"]
    assert {qdisc["handle"] for qdisc in guest["afterwards"]} == {"0:"}


def test_a_kernel_without_ifb_shapes_egress_and_says_so(guest):
    assert guest["no ifb"][0] == "tc"
    assert "egress only (the kernel has no IFB)" in guest["no ifb"][1]


def test_a_kernel_without_htb_gets_pacing(guest):
    assert guest["no htb"][0] == "pacing"
    assert "lacks HTB" in guest["no htb"][1]
