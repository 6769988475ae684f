"""What a whole run shows to the network, and what it does with a damaged message."""

import numpy as np
import pytest

from tests.running import cli, on, summary_of, train
from tests.runs.spied import spied_hosts

pytestmark = pytest.mark.root
SHORT = ["--epochs", 1, "--placement", "colocate", "--cache", "off", "--no-compress", "--skip-test"]

# Loaded by the hosts' Python. It notes each leg's secret, and damages one message of feature rows.
SPY = """
import pathlib, sys
if "zygote_main" in " ".join(sys.orig_argv):
    from dgtp_launch.tasks.transport.network import NetworkChannel
    folder, greet = pathlib.Path(__file__).parent, NetworkChannel.greet

    def noting(self, secret, *rest):
        (folder / f"secret-{secret}").touch()
        send, sent = self.group.send, []

        def damaging(data, tag):
            sent.append(tag)
            if len(sent) == 4 and self.pair[1:] == ("features", ("sampler-0", "store-1")):
                if self.group.rank and not (folder / "damaged").exists():
                    (folder / "damaged").touch()
                    data[-1] ^= 1
            return send(data, tag)

        self.group.send = damaging
        return greet(self, secret, *rest)

    NetworkChannel.greet = noting
"""


def rows_in(capture, graph):
    return sum(row.tobytes() in capture for row in np.load(graph)["feat"])


def test_the_switch_sees_no_row_and_a_damaged_message_is_never_trained_on(
    tmp_path, two_hosts, small_job, graph
):
    with two_hosts.capture(tmp_path / "plain.pcap"):
        plain = train(
            tmp_path / "plain", *on(two_hosts), *small_job, *SHORT, "--no-encrypt", "--shaping", "pacing"
        )
    assert rows_in((tmp_path / "plain.pcap").read_bytes(), graph) > 100

    (hosts, spy), out = spied_hosts(two_hosts, tmp_path, SPY), tmp_path / "sealed"
    with two_hosts.capture(tmp_path / "sealed.pcap"):
        done = cli(*on(two_hosts), "--hosts", hosts, *small_job, *SHORT, "--out", out)
    capture, printed = (tmp_path / "sealed.pcap").read_bytes(), done.stdout + done.stderr
    assert len(capture) > sum(flow["total_bytes"] for flow in plain["flows"])
    assert rows_in(capture, graph) == 0
    assert "refused a message from store-1" in " ".join(printed.split())
    assert summary_of(out)["restarts"] == 1
    assert summary_of(out)["epoch_losses"] == plain["epoch_losses"]

    secrets = [path.name.removeprefix("secret-") for path in spy.glob("secret-*")]
    assert len(secrets) >= 2
    files = [path for folder in (out, two_hosts.directory) for path in folder.rglob("*") if path.is_file()]
    for seen in (capture, printed.encode(), *(path.read_bytes() for path in files)):
        assert not any(secret.encode() in seen or bytes.fromhex(secret) in seen for secret in secrets)
