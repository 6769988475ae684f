"""What can be tested without root: the choice of mode, pacing, and the update thread."""

import ctypes
import socket
import subprocess
import sys
import threading

import pytest

from dgtp_launch.shaping.host import HostShaper, tc_rights
from dgtp_launch.shaping.pacing import SO_MAX_PACING_RATE, pace
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.shaping.updates import RateUpdates
from dgtp_launch.spec.errors import InputError


@pytest.mark.parametrize(
    ("interface", "address", "loopback"),
    [("lo", "127.0.0.1", False), ("absent0", "::1", False), ("absent0", "127.0.0.2", True)],
)
def test_loopback_never_starts_the_helper(monkeypatch, interface, address, loopback):
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a process was started"))
    for requested, mode in {"auto": "pacing", "pacing": "pacing", "off": "off"}.items():
        shaper = HostShaper.open(requested, interface, address, 1e6, 1e6, loopback)
        assert (shaper.mode, shaper.counters()) == (mode, {})
        shaper.close()
    with pytest.raises(InputError, match=r"--shaping tc cannot be used.*loopback.*--shaping pacing"):
        HostShaper.open("tc", interface, address, 1e6, 1e6, loopback)
    assert tc_rights(interface, address)[0] is False


def test_only_the_helper_imports_pyroute2():
    code = "import sys, dgtp_launch.shaping.host; print({'pyroute2', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("rate", "stored"), [(1.25e6, 1_250_000), (1.25e10, 12_500_000_000), (0.0, 1), (1e30, 2**64 - 1)]
)
def test_the_kernel_stores_the_pacing_rate(rate, stored):
    with socket.socket() as sock:
        pace(sock, 5000)
        pace(sock, rate)
        read_back = sock.getsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 8)
    assert ctypes.c_uint64.from_buffer_copy(read_back).value == stored


class HeldHelper:
    def __init__(self):
        self.entered, self.released, self.batches = threading.Event(), threading.Event(), []

    def call(self, command, **batch):
        self.entered.set()
        assert self.released.wait(30)
        if 99 in batch["out"]:
            raise ShapingError("There is no connection 99.")
        self.batches.append(batch)


def test_updates_merge_while_the_helper_is_busy_and_report_its_errors():
    helper = HeldHelper()
    updates = RateUpdates(helper)
    updates.submit({1: 10}, {})
    assert helper.entered.wait(30)
    updates.submit({1: 20, 2: 20}, {})
    updates.submit({1: 30}, {3: 30})
    helper.released.set()
    updates.flush()
    assert helper.batches == [{"out": {1: 10}, "in": {}}, {"out": {1: 30, 2: 20}, "in": {3: 30}}]
    updates.submit({99: 10}, {})
    with pytest.raises(ShapingError, match="no connection 99"):
        updates.flush()
    updates.stop()
