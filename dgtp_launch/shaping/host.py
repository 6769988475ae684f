"""One host's shaping, as its agent uses it: chooses the mode and drives the privileged helper."""

import dataclasses
import socket
from typing import Literal, get_args

from dgtp_launch.shaping import protocol
from dgtp_launch.shaping.client import Helper, NoPrivilege, has_net_admin
from dgtp_launch.shaping.flows import Connection
from dgtp_launch.shaping.marks import shaped_index
from dgtp_launch.shaping.protocol import ShapingError
from dgtp_launch.shaping.updates import RateUpdates
from dgtp_launch.spec.errors import InputError, suggestion

Mode = Literal["tc", "tc-strict", "pacing", "off"]
RequestedMode = Literal["auto", Mode]

_ASKED_FOR = {"pacing": "Pacing was asked for.", "off": "Shaping was turned off."}
_LOOPBACK = "The job runs on loopback, where no device is touched."


class HostShaper:
    """Under `pacing` and `off` the methods do nothing: sockets are paced by whoever holds them."""

    def __init__(self, mode: Mode, reason: str, helper: Helper | None = None) -> None:
        self.mode = mode
        self.reason = reason
        self._helper = helper
        self._updates = RateUpdates(helper) if helper and mode == "tc-strict" else None

    @classmethod
    def open(
        cls,
        requested: RequestedMode,
        interface: str,
        address: str,
        in_bytes_per_second: float,
        out_bytes_per_second: float,
        loopback: bool,
    ) -> "HostShaper":
        if requested not in get_args(RequestedMode):
            raise InputError(
                f"--shaping {requested} is unknown. {suggestion(requested, get_args(RequestedMode))}"
            )
        loopback = loopback or _is_loopback(interface, address)
        if requested == "pacing" or requested == "off":
            # These modes promise to need no privilege, so sudo is tried only on sight of a leftover.
            if not loopback and (has_net_admin() or _our_ifb_exists()):
                remove_leftovers()
            return cls(requested, _ASKED_FOR[requested])
        mode: Mode = "tc-strict" if requested == "tc-strict" else "tc"
        obstacle = _LOOPBACK
        if not loopback:
            try:
                return cls._open_tc(mode, interface, address, in_bytes_per_second, out_bytes_per_second)
            except ShapingError as error:
                obstacle = str(error)
        if requested == "auto":
            return cls("pacing", obstacle)
        raise InputError(
            f"--shaping {requested} cannot be used. {obstacle} --shaping pacing works without tc."
        )

    @classmethod
    def _open_tc(
        cls, mode: Mode, interface: str, address: str, in_bytes_per_second: float, out_bytes_per_second: float
    ) -> "HostShaper":
        helper = Helper.start()
        try:
            helper.call("clean")
            kernel_has = helper.call(
                "open",
                interface=interface,
                address=address,
                in_bytes_per_second=in_bytes_per_second,
                out_bytes_per_second=out_bytes_per_second,
                strict=mode == "tc-strict",
            )
        except BaseException:
            _close_or_clean(helper)
            raise
        leaves = "SFQ leaves" if kernel_has["sfq"] else "FIFO leaves (the kernel has no SFQ)"
        ingress = "ingress through IFB" if kernel_has["ifb"] else "egress only (the kernel has no IFB)"
        return cls(mode, f"tc is allowed on {interface}: HTB with {leaves}, {ingress}.", helper)

    def set_connections(self, connections: list[Connection]) -> None:
        """Replace the classes and filters. The counters start again from zero."""
        if self._updates:
            self._updates.flush()
        if self._helper:
            self._helper.call("connections", connections=[dataclasses.asdict(each) for each in connections])

    def set_rates(self, out: dict[int, float], into: dict[int, float]) -> None:
        """Hold connections at new rates under tc-strict. Never waits; a failure shows in the next call."""
        if self._updates:
            self._updates.submit(out, into)

    def counters(self) -> dict[int, tuple[int, int]]:
        """Connection id to the bytes out and in that the kernel counted, in whole frames."""
        if self._updates:
            self._updates.flush()
        counts = self._helper.call("counters") if self._helper else {}
        return {int(key): (out_bytes, in_bytes) for key, (out_bytes, in_bytes) in counts.items()}

    def close(self) -> None:
        helper, updates, self._helper, self._updates = self._helper, self._updates, None, None
        if updates:
            updates.stop()
        if helper:
            _close_or_clean(helper)


def tc_rights(interface: str, address: str) -> tuple[bool, str]:
    """Whether tc could be used on a device now, and why. Changes nothing."""
    if _is_loopback(interface, address):
        return False, _LOOPBACK
    try:
        helper = Helper.start()
        try:
            helper.call("check", interface=interface)
        finally:
            helper.close()
    except ShapingError as error:
        return False, str(error)
    return True, f"tc is allowed on {interface}{'' if has_net_admin() else ', through sudo'}."


def remove_leftovers() -> list[str]:
    """Remove what a killed helper left on any device, and name it. Without privilege, nothing is removed."""
    try:
        helper = Helper.start()
    except NoPrivilege:
        return []
    try:
        return list(helper.call("clean"))
    finally:
        helper.close()


def _close_or_clean(helper: Helper) -> None:
    if helper.close():  # it failed or was killed, so another must undo its work
        remove_leftovers()


def _is_loopback(interface: str, address: str) -> bool:
    return interface == "lo" or protocol.plain_address(address).is_loopback


def _our_ifb_exists() -> bool:
    return any(shaped_index(name) is not None for _, name in socket.if_nameindex())
