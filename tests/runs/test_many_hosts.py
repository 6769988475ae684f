"""What a job meets only on many hosts, brought about on two."""

import pytest

from tests.running import assert_clean, on, train
from tests.runs.spied import spied_hosts

pytestmark = pytest.mark.root

# It lowers tc's limit, and notes each rate that a socket gets.
SPY = """
import pathlib
from dgtp_launch.shaping import pacing, protocol
protocol.MAX_CONNECTIONS, pace = 2, pacing.pace

def noting(sock, bytes_per_second):
    (pathlib.Path(__file__).parent / f"rate-{round(bytes_per_second)}").touch()
    pace(sock, bytes_per_second)

pacing.pace = noting
"""


def test_past_tcs_limit_auto_paces_and_the_agents_divide_the_link(tmp_path, two_hosts, small_job):
    hosts, spy = spied_hosts(two_hosts, tmp_path, SPY)
    job = [
        *small_job,
        "--epochs",
        1,
        "--hidden",
        4096,
        "--workers",
        4,
        "--placement",
        "colocate",
        "--skip-test",
    ]

    summary = train(tmp_path / "run", *on(two_hosts), "--hosts", hosts, *job)

    assert set(summary["shaping"].values()) == {"pacing"}
    assert all("tc can shape 2" in reason for reason in summary["shaping_reasons"].values())
    # The slower link's payload rate, and half of it while two workers' parameters cross together.
    whole = 200e6 / 8 * 1448 / 1514
    rates = sorted((int(path.name.removeprefix("rate-")) for path in spy.glob("rate-*")), reverse=True)
    assert rates[:2] == pytest.approx([whole, whole / 2], rel=0.01)
    assert_clean(two_hosts)
